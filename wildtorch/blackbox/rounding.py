"""The smallest change of input that a model's rounding does not swallow."""

import torch
from torch import Tensor

from wildtorch.tensors import tiny

_SAMPLE = 2048
_LEAST_LEVELS = 16


def ambient_epsilon(y: Tensor) -> float:
    """Return the relative rounding that the input's type, autocast and TF32 impose."""
    epsilon = torch.finfo(y.dtype).eps
    kind = y.device.type
    if y.dtype == torch.float64:
        return epsilon
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        epsilon = max(epsilon, torch.finfo(torch.get_autocast_dtype(kind)).eps)
    if kind == "cuda":  # convolutions use TF32 by default, which rounds as float16 does
        epsilon = max(epsilon, torch.finfo(torch.float16).eps)
    return epsilon


def resolution(fit: Tensor, epsilon: float) -> Tensor:
    """Return the spacing, (B,), of the values that the model can put out.

    The output shows it: values that all fit a narrower type, or that all lie on a lattice, as
    8-bit results do.
    """
    flat = fit.flatten(1)
    values = flat[:, :: max(1, flat.shape[1] // _SAMPLE) | 1].sort(1).values
    largest = values.abs().amax(1)
    octave = largest.clamp(min=tiny(fit)).log2().ceil().exp2() / 2
    spacing = octave * max(epsilon, 8 * torch.finfo(fit.dtype).eps)
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        fits = (values.to(dtype) == values).all(1)
        spacing = spacing.maximum(fits * octave * torch.finfo(dtype).eps)
    if values.shape[1] <= _LEAST_LEVELS:
        return spacing
    gaps = values.diff(dim=1)
    distinct = gaps > 1e-6 * largest[:, None]
    least = gaps.where(distinct, torch.inf).amin(1)
    steps = gaps / least[:, None]
    lattice = ((steps - steps.round()).abs() < 0.05).all(1) & (distinct.sum(1) >= _LEAST_LEVELS)
    return spacing.maximum(least.where(lattice, 0.0))
