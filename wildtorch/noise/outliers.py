"""Outliers, taken out of the noise and treated as known.

Stein's identity weighs the slope at the data, which says little of how much of a far outlier
survives. None is needed: its neighbours show how far off such a pixel is.
"""

from torch import Tensor

from wildtorch.noise.pilot_network import Reading
from wildtorch.tensors import between, box_mean, mean, off_median, per_item

_WINDOW = 9
_STANDS_OUT = 5.0  # mean absolute deviations from the median, which texture raises
_DEVIATIONS = (5.0, 3.0)  # of the pilot's residual: under light or skewed tails, and heavy ones
_TELLING, _HEAVY = 4.0, 5e-4  # tails are heavy if that share lies so far out on either side


def outliers_of(y: Tensor, residual: Tensor, reading: Reading) -> Tensor:
    """Return how far each outlier stands from its neighbours, and 0 elsewhere.

    The pilot must take it for noise. Its residual would not do for the size, since it keeps a
    part of every outlier.
    """
    off, far = off_median(y), residual.abs() / (reading.level + reading.error).sqrt()
    off *= off.abs() > _STANDS_OUT * box_mean(off.abs(), _WINDOW, (-2, -1))
    above, below = (mean(((far > _TELLING) & side).to(y.dtype)) for side in (off > 0, off < 0))
    heavy = (above.minimum(below) / _HEAVY).clamp(max=1)
    return off * (far > per_item(between(_DEVIATIONS, heavy), y))
