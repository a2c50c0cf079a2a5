"""Ways to score one setting for each of some items, as an MSE."""

import math
from collections.abc import Callable

from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.mse import local_score, score_of
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response, respond
from wildtorch.selection.sample import Sample
from wildtorch.tensors import mean, take
from wildtorch.wild.refit import wild_refits
from wildtorch.wild.signs import make_signs, subkeys

Scorer = Callable[[list[int], list[Setting]], Tensor]


class ByEstimate:
    """Scores by the small wild step on whole items, and keeps each item's best response."""

    def __init__(self, box: BlackBox, problem: Problem) -> None:
        self._box, self._problem = box, problem
        self._kept: dict[int, tuple[float, Setting, Response]] = {}

    def __call__(self, items: list[int], settings: list[Setting]) -> Tensor:
        part = self._problem.take(items)
        response = respond(self._box, part, settings)
        scores = score_of(response, part)
        for row, (item, score) in enumerate(zip(items, scores.tolist(), strict=True)):
            if score < self._kept.get(item, (math.inf,))[0]:
                self._kept[item] = (score, settings[row], response.row(row))
        return scores

    def response(self, settings: list[Setting]) -> Response:
        """Return every item's response, with no further call if these were the best settings."""
        kept = [self._kept.get(item) for item in range(len(settings))]
        parts = [k[2] for k, setting in zip(kept, settings, strict=True) if k and k[1] == setting]
        if len(parts) == len(settings):
            return Response.cat(parts)
        return respond(self._box, self._problem, settings)


def by_sample(box: BlackBox, sample: Sample) -> Scorer:
    """Score by the small wild step on a sample of tiles."""

    def score(items: list[int], settings: list[Setting]) -> Tensor:
        part = sample.problem.take(sample.rows_of(items))
        repeated = [setting for setting in settings for _ in range(sample.weights.shape[1])]
        return sample.average(local_score(respond(box, part, repeated), part), items)

    return score


def by_wild_bound(box: BlackBox, problem: Problem, pilot: Tensor, rho: float) -> Scorer:
    """Score by the paper's bound, with one pilot and the same signs for every candidate."""
    residual = problem.noise.where_counted(problem.y - pilot)

    def signs(draw: Tensor, _: Tensor) -> Tensor:
        return make_signs(subkeys(problem.keys, draw), residual.shape[1:], residual.dtype)

    def score(items: list[int], settings: list[Setting]) -> Tensor:
        part = problem.take(items)
        fit = box(part.y, part.items, settings)
        scales = fit.new_full((len(fit), 1), rho)
        optimism, _ = wild_refits(
            box, fit, take(residual, items), scales, part.draws, signs, items=part.items,
            settings=settings,
        )  # fmt: skip
        misfit = mean(part.noise.where_counted(part.y - fit).square())
        return misfit + 2 * mean(optimism) - part.noise.mean_square

    return score
