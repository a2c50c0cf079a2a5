"""Noise of a plain law: Gaussian, heavy-tailed, uneven, clipped or blurred."""

import math

import torch
from torch import Tensor

from wildtorch.checks import check_count, check_data, check_positive
from wildtorch.simulate.draws import checked_level, normal, require_images
from wildtorch.tensors import mean, norm, per_item, tiny


def _shaped(
    x: Tensor, sigma: float | Tensor, profile: Tensor, generator: torch.Generator | None
) -> Tensor:
    return x + checked_level(x, sigma) * profile / norm(profile[None]) * normal(x, generator)


def gaussian(
    x: Tensor, sigma: float | Tensor, *, generator: torch.Generator | None = None
) -> Tensor:
    """Add white Gaussian noise."""
    return x + checked_level(x, sigma) * normal(x, generator)


def student_t(
    x: Tensor, sigma: float | Tensor, *, df: int = 6, generator: torch.Generator | None = None
) -> Tensor:
    """Add Student-t noise with `df` degrees of freedom, a whole number above 2."""
    level = checked_level(x, sigma)
    if check_count(df, "df") <= 2:
        raise ValueError(f"df must be above 2 for the noise to have a variance, not {df}")
    chi_square = sum(normal(x, generator).square() for _ in range(df))
    return x + level * normal(x, generator) * ((df - 2) / chi_square) ** 0.5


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
    profile = torch.linspace(ratio, 1, check_data(x, "x").shape[-1], dtype=torch.float32).to(x)
    return _shaped(x, sigma, profile, generator)


def poisson_gaussian(
    x: Tensor, sigma: float | Tensor, *, shot: float = 0.8, generator: torch.Generator | None = None
) -> Tensor:
    """Add photon and read noise; `shot` is the photons' share of the variance.

    The counts are ``Poisson(x / gain)``, with ``gain = shot sigma^2 / mean(x)``.
    """
    level = checked_level(x, sigma)
    if not 0 < shot <= 1:
        raise ValueError(f"shot must be above 0 and at most 1, not {shot}")
    light = x.clamp(min=0)
    gain = (shot * level.square() / per_item(mean(light), x).clamp(min=tiny(x))).clamp(min=1e-12)
    rates = (light / gain).to(x.device if generator is None else generator.device)
    photons = gain * torch.poisson(rates, generator=generator).to(x.device)
    return x - light + photons + math.sqrt(1 - shot) * level * normal(x, generator)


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
    level = checked_level(x, sigma)
    require_images(x, "correlated")
    check_positive(width, "width")
    down, across = (
        torch.fft.fftfreq(side, dtype=torch.float32).to(x) * side for side in x.shape[-2:]
    )
    kernel = torch.exp(-(down[:, None] ** 2 + across**2) / (2 * width**2))
    spectrum = torch.fft.rfft2(normal(x, generator)) * torch.fft.rfft2(kernel / kernel.norm())
    return x + level * torch.fft.irfft2(spectrum, x.shape[-2:])
