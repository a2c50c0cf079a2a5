"""Filters of images (B, C, H, W) of which only some pixels are valid."""

from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import box_mean, norm, per_item, tiny

_LEAST_SHARE = 1e-3
_FURTHEST = 4  # times the root mean square


def pooled(x: Tensor, weight: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Return the weighted means of square cells, and the weight of each."""
    total, share = (F.avg_pool2d(part, side, ceil_mode=True) for part in (x * weight, weight))
    return total / share.clamp(min=_LEAST_SHARE), share


def smoothed(x: Tensor, weight: Tensor, size: int) -> Tensor:
    """Return the weighted mean of each window."""
    total, share = (box_mean(part, size, (2, 3)) for part in (x * weight, weight))
    return total / share.clamp(min=_LEAST_SHARE)


def detail(x: Tensor, weight: Tensor, size: int) -> Tensor:
    """Keep what is finer than `size`, without stripes and with far outliers cut short."""
    fine = (x - smoothed(x, weight, size)) * weight
    for dim in (2, 3):
        share = weight.mean(dim, keepdim=True).clamp(min=_LEAST_SHARE)
        fine = fine - weight * fine.mean(dim, keepdim=True) / share
    reach = per_item(_FURTHEST * norm(fine), fine)
    return fine.clamp(-reach, reach)


def unit(x: Tensor) -> Tensor:
    """Scale each item to a mean square of 1."""
    return x / per_item(norm(x).clamp(min=tiny(x) ** 0.5), x)
