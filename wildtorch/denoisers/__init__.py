"""Denoisers and solvers. They know nothing of risk."""

from wildtorch.denoisers.classical import low_rank, tikhonov, tv
from wildtorch.denoisers.gradient_step import GradientStep, pretrained
from wildtorch.denoisers.prox_gradient import ProxGradient

__all__ = ["GradientStep", "ProxGradient", "low_rank", "pretrained", "tikhonov", "tv"]
