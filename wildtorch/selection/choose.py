"""Find each item's setting of least estimated risk, in few passes of the model."""

import math

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.leverage import lowered, lowering
from wildtorch.risk.mse import raw_estimate
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response, respond
from wildtorch.selection.curves import Curve, trace
from wildtorch.selection.sample import Strata, tile_count
from wildtorch.selection.scoring import ByEstimate, by_sample
from wildtorch.transfer import any_true, flags

# All of these count tiles.
_SEARCHED = (12, 48)  # between these, a fiftieth of the image
_CHECKED, _STEPPED = 4, 96
_LEAST = 48  # smaller images are searched whole
_LARGE = 256  # from here on the wild step is taken on a sample too

_MISMATCH = 0.08  # of the MSE
_LEVERAGE_ROUNDS = 6


def _confirmed(
    box: BlackBox, problem: Problem, strata: Strata, settings: list[Setting]
) -> tuple[Response, list[bool]]:
    """Fit the whole images, and tell by item whether the model did the same on tiles."""
    fit = box(problem.y, problem.items, settings)
    if tile_count(fit) >= _LARGE and problem.noise.centre is None:
        sample = strata.sample(_STEPPED)
        stepped = respond(box, sample.problem, sample.repeated(settings))
        response, on_tiles = sample.extended(stepped, problem, fit), stepped.fit
    else:
        sample, response = strata.sample(_CHECKED), respond(box, problem, settings, fit=fit)
        on_tiles = box(sample.problem.y, sample.problem.items, sample.repeated(settings))
    mse = raw_estimate(response, problem).maximum(0.05 * problem.noise.mean_square)
    return response, flags(sample.mismatch(on_tiles, fit) <= _MISMATCH * mse)


def _choose_on_tiles(
    box: BlackBox, problem: Problem, noise_vars: list[float], candidates: list[Setting] | None
) -> tuple[list[Curve], Response] | None:
    """Search on a sample of tiles; None if the model does not take tiles."""
    strata = Strata(problem)
    sample = strata.sample(min(max(tile_count(problem.y) // 50, _SEARCHED[0]), _SEARCHED[1]))
    try:
        curves = trace(by_sample(box, sample), noise_vars, candidates)
    except Exception:  # a model bound to one size; any other fault shows again on whole images
        return None
    if any(min(curve.scores) == math.inf for curve in curves):
        return None
    response, matches = _confirmed(box, problem, strata, [curve.best for curve in curves])
    if others := [item for item, local in enumerate(matches) if not local]:
        del response
        whole = ByEstimate(box, problem)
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
    few, tiles = candidates is not None and len(candidates) <= 3, tile_count(problem.y)
    noise_vars = problem.noise.mean_square.tolist()
    worth_tiles = box.physics is None and tiles >= (_LARGE if few else _LEAST)
    if worth_tiles and (found := _choose_on_tiles(box, problem, noise_vars, candidates)):
        return problem, *found
    for remaining in reversed(range(_LEVERAGE_ROUNDS)):
        scorer = ByEstimate(box, problem)
        curves = trace(scorer, noise_vars, candidates)
        response = scorer.response([curve.best for curve in curves])
        factor = lowering(problem, response)
        if not remaining or factor is None or not any_true(factor < 1):
            break
        problem = lowered(problem, factor)
        noise_vars = problem.noise.mean_square.tolist()
    return problem, curves, response
