"""Outliers, taken out of the noise and treated as known.

Stein's identity weighs the model's slope at the data. For a pixel that is many deviations off, that
slope says little of how much of the outlier survives, and no estimate is needed: its neighbours
show how far off it is.
"""

import torch
from torch import Tensor

from wildtorch.tensors import box_mean

_WINDOW = 9
_THRESHOLD = 5.0  # mean absolute deviations from the median, which texture raises


def _median_of_three(x: Tensor, dim: int) -> Tensor:
    last = x.shape[dim] - 1
    before = torch.cat([x.narrow(dim, 1, 1), x.narrow(dim, 0, last)], dim)
    after = torch.cat([x.narrow(dim, 1, last), x.narrow(dim, last - 1, 1)], dim)
    return x.clamp(before.minimum(after), before.maximum(after))


def outliers(y: Tensor) -> Tensor:
    """Return how far each outlier stands from its neighbours, and 0 elsewhere."""
    found = torch.empty_like(y)
    for channel, target in zip(y.unbind(1), found.unbind(1), strict=True):
        off = channel - _median_of_three(_median_of_three(channel, -1), -2)
        size = off.abs()
        target.copy_(off * (size > _THRESHOLD * box_mean(size, _WINDOW, (-2, -1))))
    return found
