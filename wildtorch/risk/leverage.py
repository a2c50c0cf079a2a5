"""The noise level from a model's own residuals, for data with no structure of their own.

A fit absorbs part of the noise, so its residual is too small by the factor ``|e - J e|^2``, the
share of wild noise that the model leaves behind. For a projection that is ``1 - df / n``.
"""

from dataclasses import replace

import torch
from torch import Tensor

from wildtorch.findings import Finding
from wildtorch.noise.description import Noise
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.tensors import mean, per_item, tiny

_LEAST_LEFT = 0.25  # a model that leaves less has too little residual to judge by
_CLEARLY_LESS = 0.85


def lowering(problem: Problem, *responses: Response) -> Tensor | None:
    """Return the least factor, (B,), on the variance that some model's residuals call for.

    It is None where the noise comes from a source that needs no such check.
    """
    noise = problem.noise
    if Finding.NO_STRUCTURE not in noise.findings:
        return None
    level = mean(noise.variance).clamp(min=tiny(problem.y))
    factor = torch.ones_like(level)
    for response in responses:
        left = 1 - (2 * mean(response.optimism) - mean(response.passed)) / level
        seen = mean(noise.where_counted(problem.y - response.fit).square()) / (left * level)
        clear = noise.findings[Finding.NO_STRUCTURE] & (left > _LEAST_LEFT) & (seen < _CLEARLY_LESS)
        factor = factor.minimum(seen.where(clear, 1.0))
    return factor


def lowered(problem: Problem, factor: Tensor) -> Problem:
    """Scale each item's variance."""
    noise = problem.noise
    fresh = Noise.of_variance(noise.variance * per_item(factor, noise.variance), noise.slack)
    return replace(problem, noise=replace(fresh, findings=noise.findings, counted=noise.counted))


def corrected(problem: Problem, *responses: Response) -> tuple[Problem, list[Response]]:
    """Lower the noise of unstructured items, and with it the responses, which are linear in it."""
    if (factor := lowering(problem, *responses)) is None:
        return problem, list(responses)
    scale = per_item(factor, problem.y)
    scaled = [replace(r, optimism=scale * r.optimism, passed=scale * r.passed) for r in responses]
    return lowered(problem, factor), scaled
