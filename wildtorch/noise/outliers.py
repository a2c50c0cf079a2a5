"""Outliers, taken out of the noise and treated as known.

Stein's identity weighs the slope at the data, which says little of how much of a far outlier
survives. None is needed: its neighbours show how far off such a pixel is.
"""

from torch import Tensor

from wildtorch.noise.pilot_network import Reading
from wildtorch.tensors import between, box_mean, mean, off_median, per_item, tiny

_WINDOW = 9
_STANDS_OUT = 5.0  # mean absolute deviations from the median, which texture raises
_DEVIATIONS = (5.0, 3.0)  # of the pilot's residual, under light tails and under heavy ones
_HEAVY = 0.25  # of the variance


def outliers_of(y: Tensor, residual: Tensor, reading: Reading) -> Tensor:
    """Return how far each outlier stands from its neighbours, and 0 elsewhere.

    The pilot must take it for noise. Its residual would not do for the size, since it keeps a
    part of every outlier.
    """
    off, square = off_median(y), residual.square()
    tails = mean(reading.tail * square)
    heavy = (tails / (tails + mean(reading.level)).clamp(min=tiny(y)) / _HEAVY).clamp(max=1)
    limit = per_item(between(_DEVIATIONS, heavy.square()).square(), y)
    stands_out = off.abs() > _STANDS_OUT * box_mean(off.abs(), _WINDOW, (-2, -1))
    return off * (stands_out & (square > limit * (reading.level + reading.error)))
