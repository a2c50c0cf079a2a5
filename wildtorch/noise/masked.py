"""The noise of measurements of which a mask hides some."""

import math

import torch
from torch import Tensor

from wildtorch.noise.description import Noise
from wildtorch.tensors import mean, median, per_item
from wildtorch.transfer import any_true

QUARTILE = 0.6745


def masked_level(y: Tensor, observed: Tensor) -> Tensor:
    """Estimate a level, (B,), from the finest differences of measured entries; NaN if too few."""
    holes = y.where(observed, torch.nan)
    level = torch.full_like(mean(y), torch.nan)
    wide = holes.unfold(-1, 3, 2).diff(n=2).squeeze(-1) / math.sqrt(6)
    square = holes.diff(dim=-1).diff(dim=-2) / 2
    apart = holes[..., 2:] - holes[..., :-2]  # for mosaics
    sparse, sparse_square = apart / math.sqrt(2), (apart[..., 2:, :] - apart[..., :-2, :]) / 2
    for steps in (sparse, sparse_square, wide, square):
        steps = steps.flatten(1).abs()
        enough = steps.isfinite().sum(1) >= 100
        level = (median(steps, 1) / QUARTILE).where(enough, level)
    return level


def masked_noise(y: Tensor, observed: Tensor) -> Noise:
    """Describe the noise of an image with holes."""
    level = masked_level(y, observed)
    if not torch.compiler.is_compiling() and any_true(level.isnan()):
        raise ValueError(
            "too few neighbouring pixels were measured to estimate the noise; pass sigma="
        )
    return Noise.of_variance(per_item(level.square(), y) * observed, 0.15)
