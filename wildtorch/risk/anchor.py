"""The wild step through the pilot, so that errors of the noise's map cancel.

The noise's energy is then the one for which the risk gives the pilot its own error ``V``:
``|y - m|^2 + 2 Opt(m) - V``. The reading's ``|y - m|^2 + V`` takes ``Opt(m)`` to be ``V``.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from wildtorch.blackbox.chunks import fitting
from wildtorch.noise.pictures import Tile, tiles
from wildtorch.noise.pilot import residual_nearby
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import stepped
from wildtorch.tensors import mean, per_item, tiny

_TILES = 3  # of a large image take the step


def _optimism(problem: Problem, correlated: bool | None) -> Tensor:
    """Map the pilot's optimism on images of one tile."""
    y, fit = problem.y, problem.noise.pilot
    assert fit is not None

    def pilot(moved: Tensor) -> Tensor:
        own = y.expand_as(moved).flatten(0, 1)
        return moved.sub_(residual_nearby(own, moved.flatten(0, 1), correlated).view_as(moved))

    largest = y.flatten(1).abs().amax(1).clamp_(min=tiny(y) ** 0.25)
    together = max(problem.draws if y[0].numel() < 2**13 else 1, fitting(y) // len(y))
    return stepped(pilot, problem, fit, 8 * torch.finfo(y.dtype).eps * largest, together).optimism


def _on_tiles(
    problem: Problem, cover: list[Tile], correlated: bool | None
) -> tuple[Tensor, Tensor]:
    """Return the ratio of ``Opt(m)`` to ``V`` from a few tiles, and its standard error."""
    assert problem.noise.pilot_error is not None
    count, found = min(_TILES, len(cover)), []
    for turn in range(count):
        # The step of one more keeps the tiles out of one column.
        tile = cover[(turn * (len(cover) // count + (len(cover) > 2 * count))) % len(cover)]
        noise = problem.noise.mapped(tile.window, lambda x: x)
        part = replace(problem, y=tile.window(problem.y), noise=noise, _kept=[])
        own = tile.trimmed(_optimism(part, correlated)), tile.core(problem.noise.pilot_error)
        found.append(torch.stack([mean(x) for x in own]))
    optimisms, errors = torch.stack(found, 2).unbind()
    typical = errors.mean(1).clamp(min=tiny(errors))
    ratio = optimisms.mean(1) / typical
    scatter = (optimisms - ratio.unsqueeze(1) * errors).std(1) / typical
    return ratio, scatter * math.sqrt(1 / count - 1 / len(cover))


def anchored(problem: Problem, correlated: bool | None) -> Problem:
    """Correct the noise's energy, as far as it rests on the pilot."""
    noise = problem.noise
    if noise.pilot_error is None:
        return problem
    error, doubt = mean(noise.pilot_error), noise.doubt
    if len(cover := tiles(problem.y, noise.core)) == 1:
        ratio = mean(_optimism(problem, correlated)) / error.clamp(min=tiny(error))
    else:
        ratio, unsure = _on_tiles(problem, cover, correlated)
        doubt = doubt.hypot(2 * noise.anchored * unsure * error)
    gap = per_item(2 * noise.anchored * (ratio - 1), noise.energy)
    energy = noise.energy.addcmul(gap, noise.pilot_error)
    return replace(problem, noise=replace(noise, energy=energy, doubt=doubt))
