"""Where in the image the error lies."""

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.noise.description import Noise
from wildtorch.risk.mse import Forms
from wildtorch.tensors import box_mean, mean, per_item, tiny

_CELL = 4


def smooth(x: Tensor, cells: int) -> Tensor:
    """Blur a map with a tent that reaches about `cells` times 4 entries each way."""
    if x.ndim != 4:
        dims = range(2 if x.ndim > 3 else x.ndim - 1, x.ndim)
        return box_mean(x, 2 * _CELL * cells + 1, dims)
    coarse = F.avg_pool2d(x, min(_CELL, *x.shape[2:]), ceil_mode=True)
    coarse = box_mean(box_mean(coarse, cells | 1, (2, 3)), cells | 1, (2, 3))
    return F.interpolate(coarse, x.shape[2:], mode="bilinear")


def _from_the_wild_form(wild: Tensor, optimism: Tensor) -> Tensor:
    """Map the error without a pilot.

    The optimism, which is the error of an ideal denoiser, is sharp but misses any other bias. The
    local estimate has it all, but is so noisy that only its broad trend is used.
    """
    sharp = smooth(optimism, 1).clamp_(min=0)
    combined = sharp + smooth(wild - optimism, 7)
    return torch.maximum(combined, sharp / 2)


def error_map(forms: Forms, optimism: Tensor, noise: Noise, mse: Tensor) -> Tensor:
    """Return a map that is nowhere negative and has mean `mse`."""
    shape = _from_the_wild_form(forms.wild, optimism) if forms.steady is None else forms.steady
    shape = noise.where_counted(shape + tiny(mse) ** 0.5)
    return shape * per_item(mse / mean(shape), shape)
