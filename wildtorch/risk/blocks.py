"""The standard error of a map's mean, from the differences between its blocks.

Blocks are taken to be independent, so correlation within them is allowed for. Differences of
neighbours leave out any slow trend of the true error; what they do keep of it only adds.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import mean, per_item, tiny

_SQUARES, _BANDS = (16, 8, 4), 32  # along a side
_LARGEST = 128  # pixels along a block's side


def _variance(plane: Tensor, counts: tuple[int, int]) -> Tensor:
    """Estimate the variance of the mean from about so many blocks down and across."""
    sides = plane.shape[2:]
    block = [
        side if count == 1 else max(1, min(side // count, _LARGEST))
        for side, count in zip(sides, counts, strict=True)
    ]
    contrasts = F.avg_pool2d(plane, block)
    dims = [dim for dim in (2, 3) if contrasts.shape[dim] > 1]
    for dim in dims:
        contrasts = contrasts.diff(dim=dim) / 2**0.5
    return mean(contrasts.square()) * (bool(dims) * block[0] * block[1] / sides.numel())


def block_error(local: Tensor) -> Tensor:
    """Return it by item, (B,). Bands of whole rows and columns allow for stripes."""
    sides = local.shape[-2:] if local.ndim > 2 else (1, local.shape[1])
    plane = local.reshape(len(local), -1, *sides).mean(1, keepdim=True)
    unit = mean(plane.abs()).clamp(min=tiny(local) ** 0.5)
    plane = plane / per_item(unit, plane)
    squares = torch.stack([_variance(plane, (count, count)) for count in _SQUARES]).amax(0)
    rows, columns = _variance(plane, (_BANDS, 1)), _variance(plane, (1, _BANDS))
    return unit * (rows.maximum(squares) + columns.maximum(squares) - squares).sqrt()
