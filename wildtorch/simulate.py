"""Noise generators for benchmarks.

Each takes clean data ``x`` of shape (B, ...) with values in 0..1, and returns a noisy copy. `sigma`
is the root mean square of the noise over an item (before any clipping): a number, or one per item.

Examples
--------
>>> x = torch.full((1, 1, 256, 256), 0.5)
>>> y = band(x, 0.1, generator=torch.Generator().manual_seed(0))
>>> round((y - x).std().item(), 2)
0.1
"""

import math

import torch
from torch import Tensor

from wildtorch.checks import check_count, check_data, check_positive, check_sigma
from wildtorch.tensors import mean, norm, per_item, tiny

__all__ = ["band", "clipped", "correlated", "gaussian", "poisson_gaussian", "ramp", "student_t"]


def _normal(x: Tensor, generator: torch.Generator | None) -> Tensor:
    device = x.device if generator is None else generator.device
    return torch.randn(x.shape, generator=generator, dtype=x.dtype, device=device).to(x.device)


def _level(x: Tensor, sigma: float | Tensor) -> Tensor:
    check_data(x, "x")
    return check_sigma(sigma, x)


def _shaped(
    x: Tensor, sigma: float | Tensor, profile: Tensor, generator: torch.Generator | None
) -> Tensor:
    return x + _level(x, sigma) * profile / norm(profile[None]) * _normal(x, generator)


def gaussian(
    x: Tensor, sigma: float | Tensor, *, generator: torch.Generator | None = None
) -> Tensor:
    """Add white Gaussian noise."""
    return x + _level(x, sigma) * _normal(x, generator)


def student_t(
    x: Tensor, sigma: float | Tensor, *, df: int = 6, generator: torch.Generator | None = None
) -> Tensor:
    """Add Student-t noise with `df` degrees of freedom, a whole number above 2."""
    level = _level(x, sigma)
    if check_count(df, "df") <= 2:
        raise ValueError(f"df must be above 2 for the noise to have a variance, not {df}")
    chi_square = sum(_normal(x, generator).square() for _ in range(df))
    return x + level * _normal(x, generator) * ((df - 2) / chi_square) ** 0.5


def band(
    x: Tensor,
    sigma: float | Tensor,
    *,
    ratio: float = 0.1,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Add the paper's band: noise in the middle third of the columns, `ratio` of it outside."""
    width = check_data(x, "x").shape[-1]
    profile = x.new_full((width,), ratio)
    profile[width // 3 : width - width // 3] = 1
    return _shaped(x, sigma, profile, generator)


def ramp(
    x: Tensor,
    sigma: float | Tensor,
    *,
    ratio: float = 0.1,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Add noise that grows smoothly from left to right, starting at `ratio` of its last level."""
    profile = torch.linspace(ratio, 1, check_data(x, "x").shape[-1]).to(x)
    return _shaped(x, sigma, profile, generator)


def poisson_gaussian(
    x: Tensor, sigma: float | Tensor, *, shot: float = 0.8, generator: torch.Generator | None = None
) -> Tensor:
    """Add photon and read noise; `shot` is the photons' share of the variance.

    The counts are ``Poisson(x / gain)``, with ``gain = shot sigma^2 / mean(x)``.
    """
    level = _level(x, sigma)
    if not 0 < shot <= 1:
        raise ValueError(f"shot must be above 0 and at most 1, not {shot}")
    light = x.clamp(min=0)
    gain = (shot * level.square() / per_item(mean(light), x).clamp(min=tiny(x))).clamp(min=1e-12)
    rates = (light / gain).to(x.device if generator is None else generator.device)
    photons = gain * torch.poisson(rates, generator=generator).to(x.device)
    return x - light + photons + math.sqrt(1 - shot) * level * _normal(x, generator)


def clipped(
    x: Tensor, sigma: float | Tensor, *, generator: torch.Generator | None = None
) -> Tensor:
    """Add Gaussian noise, then clip to 0..1 and round to 8 bits."""
    return (gaussian(x, sigma, generator=generator).clamp(0, 1) * 255).round() / 255


def correlated(
    x: Tensor,
    sigma: float | Tensor,
    *,
    width: float = 0.8,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Add Gaussian noise blurred over the last two axes by a Gaussian of `width` pixels."""
    level = _level(x, sigma)
    if x.ndim < 3:
        raise ValueError(f"correlated noise needs images, not shape {tuple(x.shape)}")
    check_positive(width, "width")
    down, across = (torch.fft.fftfreq(side).to(x) * side for side in x.shape[-2:])
    kernel = torch.exp(-(down[:, None] ** 2 + across**2) / (2 * width**2))
    spectrum = torch.fft.rfft2(_normal(x, generator)) * torch.fft.rfft2(kernel / kernel.norm())
    return x + level * torch.fft.irfft2(spectrum, x.shape[-2:])
