"""Pictures that are really several: a colour mosaic, or channels that have little in common."""

from enum import Enum

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import mean, quantiles, thinned, tiny

Part = tuple[slice, slice, slice]  # of the channels, rows and columns
_ALL = slice(None)

_BLOCK = 16
_COHERENT = 0.4  # of the finest detail: the pattern then holds a tenth of white noise's energy
_NOISE_RATIO, _RANGE_RATIO, _OFFSET_RATIO = (
    3.5,
    10,
    30,
)  # in photographs the noise reaches a ratio of 3


class Layout(Enum):
    """How a picture falls into parts."""

    JOINT = "joint"
    CHANNELS = "channels"
    MOSAIC = "mosaic"

    def parts(self, channels: int) -> list[Part]:
        """List the parts; those of a mosaic go row by row through its 2x2 cell."""
        if self is Layout.MOSAIC:
            return [(_ALL, slice(i, None, 2), slice(j, None, 2)) for i in (0, 1) for j in (0, 1)]
        if self is Layout.CHANNELS:
            return [(slice(c, c + 1), _ALL, _ALL) for c in range(channels)]
        return [(_ALL, _ALL, _ALL)]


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
