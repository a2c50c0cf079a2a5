"""Find each item's setting of least estimated risk, in few passes of the model."""

import math

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.leverage import lowered, lowering
from wildtorch.risk.mse import raw_estimate
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.selection.curves import Curve, trace
from wildtorch.selection.polish import polish
from wildtorch.selection.sample import draw_sample, tile_count
from wildtorch.selection.scoring import ByEstimate, by_sample
from wildtorch.tensors import any_true

_SEARCH_TILES, _POLISH_TILES = 12, 96
_LEAST_TILES = 48  # smaller images are searched whole
_LEVERAGE_ROUNDS = 6


def _choose_on_tiles(
    box: BlackBox, problem: Problem, candidates: list[Setting] | None
) -> tuple[list[Curve], Response] | None:
    """Search on a sample of tiles; None if the model does not take tiles."""
    noise_vars, whole = problem.noise.mean_square.tolist(), ByEstimate(box, problem)
    sample = draw_sample(problem, _SEARCH_TILES)
    try:
        curves = trace(by_sample(box, sample), noise_vars, candidates)
    except Exception:  # a model bound to one size; any other fault shows again on whole images
        return None
    if any(min(curve.scores) == math.inf for curve in curves):
        return None
    huge = tile_count(problem.y) >= 2 * _POLISH_TILES
    finer = by_sample(box, draw_sample(problem, _POLISH_TILES)) if huge else whole
    polish(curves, finer, free=candidates is None)
    best = [curve.best for curve in curves]
    response = whole.response(best)
    mse = raw_estimate(response, problem).maximum(0.05 * problem.noise.mean_square)
    matches = sample.matches(box, best, response.fit, mse)
    if others := [item for item, local in enumerate(matches) if not local]:
        del response
        again = trace(
            lambda items, settings: whole([others[i] for i in items], settings),
            [noise_vars[item] for item in others],
            candidates,
        )
        for item, curve in zip(others, again, strict=True):
            curves[item] = curve
        response = whole.response([curve.best for curve in curves])
    return curves, response


def choose(
    box: BlackBox, problem: Problem, candidates: list[Setting] | None
) -> tuple[Problem, list[Curve], Response]:
    """Minimise the estimate; the problem comes back with any correction of its noise."""
    few = candidates is not None and len(candidates) <= 3
    worth_tiles = box.physics is None and tile_count(problem.y) >= _LEAST_TILES and not few
    if worth_tiles and (found := _choose_on_tiles(box, problem, candidates)):
        return problem, *found
    for remaining in reversed(range(_LEVERAGE_ROUNDS)):
        scorer = ByEstimate(box, problem)
        curves = trace(scorer, problem.noise.mean_square.tolist(), candidates)
        response = scorer.response([curve.best for curve in curves])
        factor = lowering(problem, response)
        if not remaining or factor is None or not any_true(factor < 1):
            break
        problem = lowered(problem, factor)
    return problem, curves, response
