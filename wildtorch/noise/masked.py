"""The noise of measurements of which a mask hides some."""

import math

import torch
from torch import Tensor

from wildtorch.noise.description import Noise
from wildtorch.tensors import mean, per_item
from wildtorch.transfer import any_true

_QUARTILE = 0.6745


def masked_noise(y: Tensor, observed: Tensor) -> Noise:
    """Estimate one level per item from the finest differences whose entries were all measured."""
    holes = y.where(observed, torch.nan)
    level = torch.full_like(mean(y), torch.nan)
    wide = holes.unfold(-1, 3, 2).diff(n=2).squeeze(-1) / math.sqrt(6)
    square = holes.diff(dim=-1).diff(dim=-2) / 2
    sparse = (holes[..., 2:] - holes[..., :-2]) / math.sqrt(2)  # for mosaics
    for steps in (sparse, wide, square):
        steps = steps.flatten(1).abs()
        enough = steps.isfinite().sum(1) >= 100
        level = (steps.nanmedian(1).values / _QUARTILE).where(enough, level)
    if not torch.compiler.is_compiling() and any_true(level.isnan()):
        raise ValueError(
            "too few neighbouring pixels were measured to estimate the noise; pass sigma="
        )
    return Noise.of_variance(per_item(level.square(), y) * observed, 0.15)
