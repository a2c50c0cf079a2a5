"""The noise level from a model's own residuals, for data with no structure of their own.

A fit absorbs part of the noise, so its residual is too small by the factor ``|e - J e|^2``, the
share of wild noise that the model leaves behind. For a projection that is ``1 - df / n``.
"""

from dataclasses import replace

from wildtorch.noise.description import Noise
from wildtorch.noise.generic import NO_STRUCTURE
from wildtorch.risk.step import Problem, Response
from wildtorch.tensors import any_true, mean, per_item, tiny

_LEAST_LEFT = 0.25  # a model that leaves less has too little residual to judge by
_CLEARLY_LESS = 0.85


def corrected(problem: Problem, response: Response) -> Problem | None:
    """Lower the noise of unstructured items to what the residuals show; None if none changes."""
    noise, y = problem.noise, problem.y
    if not noise.unverified:
        return None
    level = mean(noise.variance).clamp(min=tiny(y))
    left = 1 - (2 * mean(response.optimism) - mean(response.passed)) / level
    seen = mean((y - response.fit).square()) / left
    shapeless = y.new_tensor([NO_STRUCTURE in notes for notes in noise.notes]).bool()
    lower = shapeless & (left > _LEAST_LEFT) & (seen < _CLEARLY_LESS * level)
    if not any_true(lower):
        return None
    variance = per_item(seen, y).where(per_item(lower, y), noise.variance)
    fresh = Noise.of_variance(variance, noise.slack)
    return replace(problem, noise=replace(fresh, notes=noise.notes, unverified=True))
