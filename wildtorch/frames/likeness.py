"""Whether two frames are two shots of one scene."""

from typing import NamedTuple

import torch
from torch import Tensor

from wildtorch.frames.filters import detail, pooled, unit
from wildtorch.tensors import inner, mean, median, over_channels

_SIDES, _LEAST_CELLS = (1, 2, 4, 8, 16), 8
_SURE, _LEAST, _PLAIN = 4, 0.1, 0.6  # a correlation: in standard deviations, and its limits
_RED = 6  # a scene's power grows by more than this over two octaves; that of noise does not
_UNLIKE = 2.5  # times the power in one octave
_ROUNDED = 1e-3  # of the typical square of a step between neighbours


class Likeness(NamedTuple):
    """Each is (B,)."""

    copy: Tensor  # the frames have the same noise
    other: Tensor  # they show different scenes
    blank: Tensor  # they share nothing, but may both be noise alone


def is_copy(y: Tensor, twin: Tensor, valid: Tensor, *, pictorial: bool) -> Tensor:
    """Tell by item if the frames differ only by rounding; constant ones are no copies."""
    gap = mean(((y - twin) * valid).square())
    steps = (y.diff() * (valid[..., 1:] & valid[..., :-1])).square().flatten(1)
    if not steps.shape[1]:
        return gap == 0
    least = (4 * torch.finfo(y.dtype).eps) ** 2 * mean((y * valid).square()) + 1e-8 * steps.mean(1)
    if pictorial:  # other data need not be smooth, so their steps say nothing of the noise
        least = least + _ROUNDED * median(steps, 1)
    return (gap <= least) & (steps.amax(1) > 0)


def likeness(y: Tensor, twin: Tensor, valid: Tensor) -> Likeness:
    """Compare aligned images octave by octave."""
    weight, greys = valid.to(y.dtype), [over_channels(x) for x in (y, twin)]
    shared, powers = [], []
    for side in (s for s in _SIDES if s * _LEAST_CELLS <= min(y.shape[2:])):
        (first, share), (second, _) = (pooled(x, weight, side) for x in greys)
        bands = [detail(x, share, 3) for x in (first, second)]
        needed = (_LEAST + _SURE * share.flatten(1).sum(1).rsqrt()).clamp(max=_PLAIN)
        shared.append(inner(unit(bands[0]), unit(bands[1])) > needed)
        powers.append(side**2 * torch.stack([mean(band.square()) for band in bands]))
    red = (powers[-1] > _RED * powers[max(0, len(powers) - 3)]).any(0)
    finer = torch.stack(powers[: max(1, len(powers) - 2)])
    unlike = (finer.amax(1) > _UNLIKE * finer.amin(1)).any(0)
    apart = ~torch.stack(shared).any(0) & (powers[0].amax(0) > 0)
    copy = is_copy(y, twin, valid, pictorial=True)
    return Likeness(copy, apart & (red | unlike), apart & ~(red | unlike))
