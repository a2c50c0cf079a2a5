"""Score one setting for each of some items by its estimated MSE, in one read from the device."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.mse import local_score
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response, respond
from wildtorch.selection.sample import Sample
from wildtorch.tensors import mean
from wildtorch.transfer import picker, sent

Scorer = Callable[[list[int], list[Setting]], list[float]]


_JITTERS, _STEADYING = 0.03, 4  # a rounding of that share of the noise takes that many more draws


class _Steps:
    """Takes the wild step for a search, with more draws once the model is seen to round."""

    def __init__(self, box: BlackBox) -> None:
        self._box, self._coarse = box, False

    def __call__(
        self, problem: Problem, settings: list[Setting], average: Callable[[Tensor], Tensor]
    ) -> tuple[Response, list[float]]:
        def work() -> tuple[Response, Tensor]:
            response = respond(self._box, own, settings)
            coarse = response.is_coarse(own, _JITTERS)
            return response, torch.cat([average(local_score(response, own)), coarse])

        own = (
            replace(problem, draws=_STEADYING * problem.draws, _kept=[])
            if self._coarse
            else problem
        )
        response, found = self._box.reading(work)
        scores, coarse = found[: -len(settings)], found[-len(settings) :]
        if self._coarse or 2 * sum(coarse) <= len(coarse):
            return response, scores
        self._coarse = True
        return self(problem, settings, average)


class ByEstimate:
    """Scores by the small wild step on whole items, and keeps each item's best response."""

    def __init__(self, box: BlackBox, problem: Problem) -> None:
        self._box, self._problem, self._steps = box, problem, _Steps(box)
        self._least = [math.inf] * len(problem.y)
        self._settings: dict[int, Setting] = {}
        self._best: Response | None = None

    def __call__(self, items: list[int], settings: list[Setting]) -> list[float]:
        response, scores = self._steps(self._problem.take(items), settings, mean)
        rows = [row for row, item in enumerate(items) if scores[row] < self._least[item]]
        for row in rows:
            self._least[items[row]], self._settings[items[row]] = scores[row], settings[row]
        if rows:
            self._keep(response, rows, [items[row] for row in rows])
        return scores

    def _keep(self, response: Response, rows: list[int], items: list[int]) -> None:
        count, device = len(self._least), response.fit.device
        if items == list(range(count)):
            self._best = response
            return
        self._best = self._best or response.mapped(lambda x: x.new_empty(count, *x.shape[1:]))
        better, places = response.mapped(picker(rows, device)), sent(items, device)
        for whole, part in zip(vars(self._best).values(), vars(better).values(), strict=True):
            whole.index_copy_(0, places, part)

    def response(self, settings: list[Setting]) -> Response:
        """Return every item's response, with no further call if these were the best settings."""
        if self._best is not None and self._settings == dict(enumerate(settings)):
            return self._best
        return respond(self._box, self._problem, settings)


def by_sample(box: BlackBox, sample: Sample) -> Scorer:
    """Score by the small wild step on a sample of tiles."""

    steps = _Steps(box)

    def score(items: list[int], settings: list[Setting]) -> list[float]:
        part = sample.take(items)
        return steps(part.problem, part.repeated(settings), part.average)[1]

    return score
