"""Find each item's setting of least estimated risk, in few passes of the model."""

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.leverage import corrected
from wildtorch.risk.step import Problem, Response, raw_estimate
from wildtorch.selection.curves import Curve, trace
from wildtorch.selection.polish import polish
from wildtorch.selection.sample import draw_sample, tile_count
from wildtorch.selection.scoring import ByEstimate, by_sample

_SEARCH_TILES, _POLISH_TILES = 12, 96
_LEAST_TILES = 48  # smaller images are searched whole
_LEVERAGE_ROUNDS = 6


def _choose_on_tiles(
    box: BlackBox, problem: Problem, candidates: list[Setting] | None
) -> tuple[list[Curve], Response] | None:
    """Search on a sample of tiles; None if the model does not take tiles."""
    noise_vars, whole = problem.noise.total.tolist(), ByEstimate(box, problem)
    sample = draw_sample(problem, _SEARCH_TILES)
    try:
        curves = trace(by_sample(box, sample), noise_vars, candidates)
        best = [curve.best for curve in curves]
    except Exception:  # a model bound to one size; any other fault shows again on whole images
        return None
    huge = tile_count(problem.y) >= 2 * _POLISH_TILES
    finer = by_sample(box, draw_sample(problem, _POLISH_TILES)) if huge else whole
    polish(curves, finer, free=candidates is None)
    best = [curve.best for curve in curves]
    response = whole.response(best)
    mse = raw_estimate(response, problem).maximum(0.05 * problem.noise.total)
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
        curves = trace(scorer, problem.noise.total.tolist(), candidates)
        response = scorer.response([curve.best for curve in curves])
        if not remaining or not (better := corrected(problem, response)):
            break
        problem = better
    return problem, curves, response
