"""The estimate of the MSE, in two forms that are weighed by how far each can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from wildtorch import calibration
from wildtorch.noise.description import Noise
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.tensors import mean, per_item, squared_gap, tiny


def _wild_form(fit: Tensor, optimism: Tensor, problem: Problem) -> Tensor:
    noise = problem.noise
    misfit = noise.where_counted(squared_gap(problem.y, fit, noise.bias))
    return (misfit - noise.energy).add_(optimism, alpha=2)


def _pilot_form(fit: Tensor, noise: Noise) -> Tensor | None:
    if noise.pilot is None or noise.pilot_error is None:
        return None
    return noise.where_counted(squared_gap(fit, noise.pilot)) + noise.pilot_error


def trust(noise: Noise, *, searching: bool = False) -> Tensor:
    """Return the weight, (B,), of the wild form.

    Its error grows with the noise, but changes little from one gamma to the next. So a search
    leans on it further, the more of the noise the pilot leaves.
    """
    withheld: float | Tensor = 1 - calibration.TRUST
    if searching:
        odds = calibration.SEARCH_TRUST * noise.error_share
        withheld = (1 + odds).reciprocal_().clamp_(max=1 - calibration.TRUST)
    return 1 - noise.anchored * noise.correlation * withheld


class Forms(NamedTuple):
    """Maps whose means estimate the MSE."""

    wild: Tensor  # |y - f|^2 + 2 Opt(f) - |w|^2: exact, but it needs the noise's covariance
    steady: Tensor | None  # |f - m|^2 + V: it cannot see a model that beats the pilot m
    local: Tensor  # the two, weighed

    @classmethod
    def of(
        cls, fit: Tensor, optimism: Tensor, problem: Problem, *, searching: bool = False
    ) -> "Forms":
        """Map the risk of a fit."""
        wild, steady = _wild_form(fit, optimism, problem), _pilot_form(fit, problem.noise)
        if steady is None:
            return cls(wild, None, wild)
        weight = trust(problem.noise, searching=searching)
        return cls(wild, steady, steady.lerp(wild, per_item(weight, wild)))


def local_score(response: Response, problem: Problem) -> Tensor:
    """Return the map whose mean ranks the settings of one model."""
    return Forms.of(response.fit, response.optimism, problem, searching=True).local


def score_of(response: Response, problem: Problem) -> Tensor:
    """Return that mean, (B,)."""
    return mean(local_score(response, problem))


def raw_estimate(response: Response, problem: Problem) -> Tensor:
    """Return the estimate, (B,), before any floor; it can be negative."""
    return mean(Forms.of(response.fit, response.optimism, problem).local)


def least_possible(optimism: Tensor, passed: Tensor, total: Tensor) -> Tensor:
    """Floor the MSE: by Cauchy-Schwarz, and since noise that gets through is error too."""
    leverage = (optimism / total.clamp(min=tiny(total))).clamp(0, 1)
    return torch.maximum(optimism * leverage, passed.minimum(optimism) / 2).maximum(1e-4 * total)
