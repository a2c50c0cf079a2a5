"""What the generators share: their checks, their random numbers and a blur."""

import torch
from torch import Tensor

from wildtorch.checks import check_data, check_sigma
from wildtorch.precision import full_precision
from wildtorch.tensors import norm, per_item, tiny


def normal(x: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw standard Gaussian values like `x`, from a generator on any device."""
    device = x.device if generator is None else generator.device
    return torch.randn(x.shape, generator=generator, dtype=x.dtype, device=device).to(x.device)


def checked_level(x: Tensor, sigma: float | Tensor) -> Tensor:
    """Check the clean data, and shape `sigma` like them."""
    check_data(x, "x")
    return check_sigma(sigma, x)


def require_images(x: Tensor, kind: str) -> None:
    """Refuse data that have no rows and columns."""
    if x.ndim < 3:
        raise ValueError(f"{kind} noise needs images, not shape {tuple(x.shape)}")


def require_share(value: float, name: str) -> None:
    """Refuse what is not between 0 and 1."""
    if not 0 <= value <= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value}")


def unit(noise: Tensor) -> Tensor:
    """Scale each item to a root mean square of 1."""
    return noise / per_item(norm(noise), noise).clamp(min=tiny(noise))


def _blur_matrix(like: Tensor, side: int, width: float) -> Tensor:
    index = torch.arange(side, dtype=like.dtype, device=like.device)
    taps = ((index[:, None] - index) / max(width, 1e-3)).square_().clamp_(max=40).mul_(-0.5).exp_()
    return taps / taps.sum(1, keepdim=True)


def blurred(x: Tensor, width: float) -> Tensor:
    """Blur the last two axes by a Gaussian of `width` pixels, which is cut off at the edges."""
    with full_precision(x.device):
        return _blur_matrix(x, x.shape[-2], width) @ x @ _blur_matrix(x, x.shape[-1], width).T
