"""The estimate of the MSE, in two forms that are weighed by how far each can be trusted."""

import torch
from torch import Tensor

from wildtorch import calibration
from wildtorch.noise.description import Noise
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.tensors import mean, over_channels, per_item, tiny


def wild_form(response: Response, problem: Problem) -> Tensor:
    """Map ``|y - f|^2 + 2 Opt(f) - |w|^2``, which is exact but needs the noise's covariance."""
    noise = problem.noise
    residual = problem.y - response.fit
    if noise.bias is not None:
        residual -= noise.bias
    return over_channels(residual.square_()) + 2 * response.optimism - noise.energy


def pilot_form(response: Response, noise: Noise) -> Tensor | None:
    """Map ``|f - m|^2 + V``, which is steady but cannot see a model that beats the pilot ``m``."""
    if noise.pilot is None or noise.pilot_error is None:
        return None
    return over_channels((response.fit - noise.pilot).square_()) + noise.pilot_error


def trust(noise: Noise) -> Tensor:
    """Return the weight, (B,), of the wild form."""
    return 1 - noise.anchored * noise.correlation * (1 - calibration.TRUST)


def local_risk(response: Response, problem: Problem) -> Tensor:
    """Return the map whose mean estimates the MSE."""
    wild, steady = wild_form(response, problem), pilot_form(response, problem.noise)
    return wild if steady is None else steady.lerp(wild, per_item(trust(problem.noise), wild))


def raw_estimate(response: Response, problem: Problem) -> Tensor:
    """Return the estimate, (B,), before any floor; it can be negative."""
    return mean(local_risk(response, problem))


def least_possible(optimism: Tensor, passed: Tensor, total: Tensor) -> Tensor:
    """Floor the MSE: by Cauchy-Schwarz, and since noise that gets through is error too."""
    leverage = (optimism / total.clamp(min=tiny(total))).clamp(0, 1)
    return torch.maximum(optimism * leverage, passed.minimum(optimism) / 2).maximum(1e-4 * total)
