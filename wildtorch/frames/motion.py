"""Regions that moved between two frames.

Noise may be stronger in one place than in another, but it is so at every scale. Motion adds to the
coarse scales above all, so both their energy and their share of the difference must stand out.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.frames.filters import pooled, smoothed
from wildtorch.tensors import median, over_channels, per_item, quantiles, tiny

_CELL = 4
_WINDOWS = (3, 7)  # cells
_SURE = 5.0  # standard deviations
_LEAST_RATIO = 2.0


def _stands_out(energy: Tensor, known: Tensor) -> Tensor:
    """Compare with the picture's lower half; the cube root of an energy is nearly normal."""
    root = energy.pow(1 / 3)
    values = root.masked_fill(~known, torch.nan).flatten(1)
    low, middle = quantiles(values, (0.16, 0.5)).unbind(1)
    limit = (middle + _SURE * (middle - low)).maximum(_LEAST_RATIO ** (1 / 3) * middle)
    return root > per_item(limit, root)


def moved(difference: Tensor, valid: Tensor) -> Tensor:
    """Mark them, (B, 1, H, W), from the difference of aligned frames."""
    weight = valid.to(difference.dtype)
    coarse, share = pooled(difference, weight, _CELL)
    fine = over_channels(pooled(difference.square(), weight, _CELL)[0] - coarse.square())
    for dim in (2, 3):  # stripes are noise
        offsets = median(coarse.masked_fill(share == 0, torch.nan), dim, keepdim=True)
        coarse = coarse - offsets.nan_to_num(0)
    coarse = over_channels(coarse.square()) * share
    known = (share > 0.5) & (fine > 0)
    marks = torch.zeros_like(known)
    for size in _WINDOWS:  # a wide window finds weak motion, and would only smear the strong
        share = share * ~marks
        energy, rest = (smoothed(x, share, size) for x in (coarse, fine.clamp(min=0)))
        ratio = energy / rest.clamp(min=tiny(rest))
        marks = marks | (_stands_out(energy, known) & _stands_out(ratio, known))
    grown = F.max_pool2d(marks.to(weight.dtype), 3, 1, 1)
    pixels = F.interpolate(grown, scale_factor=_CELL)[..., : valid.shape[2], : valid.shape[3]]
    return (pixels > 0) & valid
