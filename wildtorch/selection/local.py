"""A gamma that varies over the image: candidates blended by their local risk."""

import math

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting, leading, named
from wildtorch.checks import finite
from wildtorch.risk.error_map import smooth
from wildtorch.risk.mse import local_score, raw_estimate
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response, respond
from wildtorch.tensors import over_channels, tiny
from wildtorch.transfer import any_true, picker

_CELLS, _HOLLOW = 5, 3
_TEMPERATURE = 0.02  # of the local noise variance
_RATIO = math.sqrt(2)
_CLEAR_GAIN = 0.92


def _ladder(problem: Problem, gamma: float) -> list[Setting]:
    """List gammas around the best single one, as far as the noise level varies."""
    level = smooth(over_channels(problem.noise.variance), 3).flatten()
    level = level[level > 0]
    level = level[:: max(1, len(level) // 65536)].sort().values.sqrt()
    low, high = level[len(level) // 20].item(), level[-1 - len(level) // 50].item()
    typical = math.sqrt(problem.noise.mean_square.item() / problem.noise.share.item())
    below = min(9, math.ceil(math.log(high / max(low, high / 64), _RATIO)))
    above = min(4, math.ceil(math.log(max(high / typical, 1.01), _RATIO)))
    return [gamma * _RATIO**k for k in range(-max(below, 1), above + 1)]


def _around(x: Tensor, cells: int) -> Tensor:
    """Blur a map as `smooth` does, but leave out each pixel's nearest neighbours."""
    near = smooth(x, _HOLLOW)
    share = (_HOLLOW / cells) ** 2
    return (smooth(x, cells) - share * near) / (1 - share)


def _blend(
    box: BlackBox, problem: Problem, candidates: list[Setting], spacing: Tensor
) -> tuple[Response, Tensor]:
    """Blend with a running softmax, so that one candidate is in memory at a time."""
    temperature = _TEMPERATURE * smooth(over_channels(problem.noise.variance), _CELLS)
    temperature += 1e-3 * temperature.mean() + tiny(temperature)
    log_total = torch.full_like(temperature, -torch.inf)
    blend = [problem.y.new_zeros(())] * 4
    # Frames have no fresh noise to give, so there a pixel's own must not choose its weights.
    nearby = smooth if problem.noise.samples is None else _around
    for setting in candidates:
        chosen_by = respond(box, problem, [setting])
        if any_true(~finite(chosen_by.optimism)):
            continue
        log_weight = -nearby(local_score(chosen_by, problem), _CELLS) / temperature
        log_total = torch.logaddexp(log_total, log_weight)
        share = (log_weight - log_total).exp()
        # Fresh signs score the blend: those that chose the weights would flatter it.
        fresh = respond(box, problem, [setting], fit=chosen_by.fit, fresh=True)
        gamma = problem.y.new_full((), named(setting)[leading(named(setting))])
        parts = (fresh.fit, fresh.optimism, fresh.passed, gamma)
        blend = [old + share * (new - old) for old, new in zip(blend, parts, strict=True)]
    fit, optimism, passed, gammas = blend
    return Response(fit, optimism, passed, spacing, torch.zeros_like(spacing)), gammas


def vary_gamma(
    box: BlackBox,
    problem: Problem,
    single: Response,
    gammas: list[float],
    candidates: list[Setting] | None,
) -> tuple[Response, Tensor, list[bool]]:
    """Return the response and gamma map of each item, and whether the blend won there."""
    responses, gamma_maps, blended = [], [], []
    for item, gamma in enumerate(gammas):
        part, response = problem.take([item]), single.mapped(picker([item], single.fit.device))
        gamma_map = torch.full_like(response.optimism, gamma)
        wins = False
        if part.noise.mean_square.item() > 0:
            blend, blend_map = _blend(
                box, part, candidates or _ladder(part, gamma), response.spacing
            )
            before = raw_estimate(response, part)
            gain = before - raw_estimate(blend, part)
            if wins := any_true(
                gain > (1 - _CLEAR_GAIN) * before.maximum(0.1 * part.noise.mean_square)
            ):
                response, gamma_map = blend, blend_map
        responses.append(response)
        gamma_maps.append(gamma_map)
        blended.append(wins)
    return Response.cat(responses), torch.cat(gamma_maps), blended
