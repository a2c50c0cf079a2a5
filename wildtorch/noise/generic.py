"""The noise of data that are not images: signals and matrices.

Signal can only inflate each of these estimates, so the least one is kept.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.findings import Finding
from wildtorch.noise.description import Noise
from wildtorch.tensors import box_mean, mean, per_item, tiny

LEAST_LENGTH = 8
_WINDOW = 41
_JUMP = 3.5  # standard deviations
_KEPT = 0.9939  # the Gaussian variance that is left when values beyond _JUMP count as typical


def _from_differences(y: Tensor, dim: int, order: int) -> tuple[Tensor, Tensor]:
    """Return a local variance from differences along `dim`, and the mean energy of jumps."""
    steps = y.diff(n=order, dim=dim) / math.sqrt(math.comb(2 * order, order))
    steps = torch.cat([steps.narrow(dim, 0, 1), steps, steps.narrow(dim, -1, order - 1)], dim)
    typical = box_mean(steps.abs(), _WINDOW, [dim]).square() * (math.pi / 2)
    square = steps.square()
    kept = square.where(square <= _JUMP**2 * typical, typical)
    return box_mean(kept, _WINDOW, [dim]) / _KEPT, mean(square - kept)


def _from_singular_values(y: Tensor) -> Tensor:
    """Match the lower quartile of the spectrum to the Marchenko-Pastur law's."""
    short, long = sorted(y.shape[1:])
    ratio = short / long
    angles = (torch.arange(512, dtype=y.dtype, device=y.device) + 0.5) * (math.pi / 512)
    support = 1 + ratio - 2 * math.sqrt(ratio) * angles.cos()
    mass = (angles.sin().square() / support).cumsum(0)
    quartile = support.where(mass >= 0.25 * mass.amax(), torch.inf).amin()
    return torch.linalg.svdvals(y).square().quantile(0.25, dim=1) / (long * quartile)


def generic_noise(y: Tensor) -> Noise:
    """Estimate the noise along the smoothest axis, or from a matrix's small singular values."""
    if max(y.shape[1:]) < LEAST_LENGTH:
        raise ValueError(
            f"items of shape {tuple(y.shape[1:])} are too small to estimate their noise: one axis "
            f"needs at least {LEAST_LENGTH} values; pass sigma="
        )
    count = y.numel() // len(y)
    centred = y - per_item(mean(y), y)
    variance = per_item(mean(centred.square()), y).expand_as(y)
    spread, variance_se = (
        mean(variance),
        variance.new_full((len(y),), constants.UNSTRUCTURED_VARIANCE_SE),
    )

    def offer(candidate: Tensor, own_se: Tensor | float, margin: float) -> None:
        nonlocal variance, variance_se
        better = mean(candidate) < margin * mean(variance)
        variance = candidate.where(per_item(better, y), variance)
        variance_se = torch.where(better, own_se, variance_se)

    # A candidate must win by more than chance, or taking the least would bias the estimate.
    margin = 1 - min(0.3, 2 / math.sqrt(count))
    for order in (1, 2):
        for dim in (d for d in range(1, y.ndim) if y.shape[d] >= LEAST_LENGTH):
            candidate, jumps = _from_differences(y, dim, order)
            share = jumps / (mean(candidate) + jumps + tiny(y))
            offer(candidate, constants.DIFFERENCE_VARIANCE_SE * order + 0.5 * share, margin)
    if y.ndim == 3 and min(y.shape[1:]) >= LEAST_LENGTH:
        level = per_item(_from_singular_values(centred), y).expand_as(y)
        offer(level, constants.UNSTRUCTURED_VARIANCE_SE, 0.8)
    shapeless = mean(variance) > 0.6 * spread
    return replace(
        Noise.of_variance(variance, variance_se), findings={Finding.NO_STRUCTURE: shapeless}
    )
