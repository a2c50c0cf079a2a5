"""Recognise a phase image, whose values wrap round from one end of their range to the other."""

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import central

_WRAP = 0.8  # of the range: the least step that is taken for a wrap
_LEAST_WRAPS, _LEAST_SHARE = 16, 0.001  # pairs of neighbours, and their share
_SMOOTH = 1 / 8  # of the range: the typical step round the circle; that of mere noise is 1/4
_AT_A_WRAP = 3  # times the mean step round the circle
_END, _PILED = 0.02, 3  # of the range; times the values that lie next to the ends
_REACH = 2


def _steps(y: Tensor) -> Tensor:
    steps = torch.cat([y.diff(dim=dim).abs().flatten() for dim in (2, 3)])
    return steps[~steps.isnan()]


def near_wraps(y: Tensor) -> Tensor | None:
    """Mark the pixels near the wraps of a grey picture (1, 1, H, W) with NaN for no data, if any.

    At a wrap, neighbours differ by the whole range but for an ordinary step. A sharp edge falls
    short of that by the reach of the noise, unless it is clipped; and then values pile up at the
    ends, as they do under salt and pepper.
    """
    low, high = y.nan_to_num(torch.inf).min(), y.nan_to_num(-torch.inf).max()
    y = (y - low) / (high - low)
    steps = _steps(central(y))
    wraps = steps > _WRAP
    if wraps.sum() < max(_LEAST_WRAPS, _LEAST_SHARE * len(steps)):
        return None
    around = steps.minimum(1 - steps)
    inside = central(y).minimum(1 - central(y))
    piled = (inside < _END).sum() > _PILED * ((inside >= _END) & (inside < 2 * _END)).sum()
    if piled or around.median() > _SMOOTH or around[wraps].median() > _AT_A_WRAP * around.mean():
        return None
    down, across = (y.diff(dim=dim).abs() > 0.5 for dim in (2, 3))
    marks = F.pad(down, (0, 0, 0, 1)) | F.pad(across, (0, 1))
    return F.max_pool2d(marks.float(), 2 * _REACH + 1, 1, _REACH) > 0
