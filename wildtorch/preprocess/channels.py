"""Pictures that are really several: a colour mosaic, or channels that have little in common.

`split` cuts such a picture into parts, and the noise is always estimated part by part. What a
model gets depends on the `Policy`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.blackbox.box import Adapter
from wildtorch.blackbox.seams import Call
from wildtorch.tensors import mean, quantiles, thinned, tiny

_BLOCK = 16
_COHERENT = 0.4  # of the finest detail: the pattern then holds a tenth of white noise's energy
_NOISE_RATIO = 3.5  # between channels; in photographs it reaches 3
_RANGE_RATIO, _OFFSET_RATIO = 10, 30


class Layout(Enum):
    """How a picture falls into parts."""

    JOINT = "joint"
    CHANNELS = "channels"
    MOSAIC = "mosaic"


class Policy(Enum):
    """How the parts of a picture are denoised."""

    SHARED_GAMMA = "the picture stays one problem, and `adapters` fit it to the model"
    SEPARATE = "each part is a problem of its own, with its own scale and gamma"


@dataclass(frozen=True)
class Part:
    """Some channels of a picture, or one of the four planes of its mosaic."""

    bands: tuple[int, ...]
    phase: tuple[int, int] | None = None  # the plane's row and column in the 2x2 cell
    copies: bool = False  # the bands are equal, so the first stands for all

    @property
    def name(self) -> str:
        """Name it for a table."""
        if self.phase:
            return "plane {}{}".format(*self.phase)
        return f"channel {self.bands[0]}" if len(self.bands) == 1 else "colour"

    @property
    def channels(self) -> int:
        """Count the channels that a model gets."""
        return 1 if self.copies else len(self.bands)

    @property
    def pixels(self) -> tuple[slice, ...]:
        """Index its rows and columns."""
        return tuple(slice(i, None, 2) for i in self.phase) if self.phase else (slice(None),) * 2

    @property
    def channel_index(self) -> slice | list[int]:
        """Index the channels that a model gets; a run of neighbours gives a view."""
        bands = list(self.bands[: self.channels])
        is_run = bands == list(range(bands[0], bands[-1] + 1))
        return slice(bands[0], bands[-1] + 1) if is_run else bands

    @property
    def index(self) -> tuple[slice | list[int], ...]:
        """Index it in images (B, C, H, W)."""
        return slice(None), self.channel_index, *self.pixels


def split(bands: Sequence[int], layout: Layout, *, copies: bool = False) -> list[Part]:
    """List the parts of some bands; those of a mosaic go row by row through its cell."""
    if layout is Layout.CHANNELS:
        return [Part((band,)) for band in bands]
    phases = [(0, 0), (0, 1), (1, 0), (1, 1)] if layout is Layout.MOSAIC else [None]
    return [Part(tuple(bands), phase, copies) for phase in phases]


def _alternating(y: Tensor, dim: int) -> Tensor:
    """Take the second difference, with a sign that makes a pattern of period 2 constant."""
    bend = y.diff(n=2, dim=dim).movedim(dim, -1)
    bend[..., ::2] *= -1
    return bend.movedim(-1, dim)


def _coherence(detail: Tensor) -> Tensor:
    detail = detail.nan_to_num(0)
    steady = mean(F.avg_pool2d(detail, _BLOCK).square())
    return steady / mean(detail.square()).clamp(min=tiny(detail))


def is_mosaic(y: Tensor) -> Tensor:
    """Tell, (B,), if grey pictures alternate from pixel to pixel along both axes."""
    if y.shape[1] > 1 or min(y.shape[2:]) < 2 * _BLOCK:
        return y.new_zeros(len(y), dtype=torch.bool)
    down = _alternating(y, 2)
    both = _coherence(down).minimum(_coherence(_alternating(y, 3)))
    return both.maximum(_coherence(_alternating(down, 3))) > _COHERENT


def is_unequal(y: Tensor) -> Tensor:
    """Tell, (B,), if the channels differ too much in noise, range or offset to share a strength."""
    if y.shape[1] == 1:
        return y.new_zeros(len(y), dtype=torch.bool)
    height, width = y.shape[2] - 1, y.shape[3] - 1
    a, b, c, d = (
        thinned(y.narrow(2, i, height).narrow(3, j, width)) for i in (0, 1) for j in (0, 1)
    )
    jumps = (a - b - c + d).abs().flatten(2)
    # Clipped areas have no say, and the largest jumps are the scene's.
    jumps = jumps.masked_fill(jumps == 0, torch.nan)
    noise = jumps.minimum(quantiles(jumps, (0.8,))).nanmean(2).nan_to_num(0)
    low, high = quantiles(a.flatten(2), (0.005, 0.995)).unbind(2)
    span = high - low
    return (
        (noise.amax(1) > _NOISE_RATIO * noise.amin(1))
        | (span.amax(1) > _RANGE_RATIO * span.amin(1))
        | (high.amax(1) - low.amin(1) > _OFFSET_RATIO * span.amax(1))
    ) & (span.amax(1) > 0)


def _by_planes(call: Call, x: Tensor) -> Tensor:
    out = torch.empty_like(x)
    for part in split([0], Layout.MOSAIC):
        out[part.index] = call(x[part.index].contiguous())
    return out


def _rescaled(low: Tensor, gain: Tensor, floor: Tensor, call: Call, x: Tensor) -> Tensor:
    out = (call((x - low) * gain + floor) - floor) / gain + low
    return out.where(gain > 0, x)


def _equalising(y: Tensor, variance: Tensor) -> Adapter:
    """Give every channel the same noise, within the range of the widest; one without is left."""
    low, high = quantiles(thinned(y).flatten(1), (0.001, 0.999)).unbind(1)
    span, level = high - low, variance.mean((1, 2)).sqrt()
    gain = (1 / level).where(level > 0, 0.0)
    gain = gain * span.max() / (gain * span).max().clamp(min=tiny(y))
    return partial(_rescaled, low.view(-1, 1, 1), gain.view(-1, 1, 1), low[span.argmax()])


def adapters(layouts: Sequence[Layout], y: Tensor, variance: Tensor) -> list[Adapter | None]:
    """Let one gamma suit all parts of each item: None passes an item to the model as it is."""
    found: list[Adapter | None] = []
    for item, layout in enumerate(layouts):
        if layout is Layout.CHANNELS:
            found.append(_equalising(y[item], variance[item]))
        else:
            found.append(_by_planes if layout is Layout.MOSAIC else None)
    return found
