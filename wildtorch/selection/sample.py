"""A stratified sample of tiles that stands in for a large image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.blackbox.call import Setting
from wildtorch.risk.mse import Forms
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.tensors import mean, over_channels, per_item, tiny
from wildtorch.transfer import picker
from wildtorch.wild.signs import subkeys

TILE = 64
_SCORED_MARGIN, _CHECKED_MARGIN = 4, 16


@dataclass(frozen=True)
class Sample:
    """The same number of tiles from each item, as the rows of one problem."""

    problem: Problem
    places: Tensor  # (B, tiles): counted row by row through the image
    weights: Tensor  # (B, tiles): they add up to 1

    def take(self, items: Sequence[int]) -> "Sample":
        """Pick items."""
        count, pick = self.places.shape[1], picker(items, self.places.device)
        rows = [item * count + tile for item in items for tile in range(count)]
        return Sample(self.problem.take(rows), pick(self.places), pick(self.weights))

    def repeated(self, settings: Sequence[Setting]) -> list[Setting]:
        """Give each tile the setting of its item."""
        return [setting for setting in settings for _ in range(self.places.shape[1])]

    def _means(self, maps: Tensor, margin: int = _SCORED_MARGIN) -> Tensor:
        return maps[..., margin:-margin, margin:-margin].mean((1, 2, 3)).view_as(self.weights)

    def average(self, maps: Tensor, margin: int = _SCORED_MARGIN) -> Tensor:
        """Estimate each image's mean from maps of its tiles, away from their borders."""
        return (self._means(maps, margin) * self.weights).sum(1)

    def mismatch(self, on_tiles: Tensor, whole: Tensor) -> Tensor:
        """Return the mean square, (B,), by which the tiles' fits differ from the image's."""
        return self.average((on_tiles - _cut(whole, self.places)).square(), _CHECKED_MARGIN)

    def extended(self, on_tiles: Response, problem: Problem, fit: Tensor) -> Response:
        """Give the `fit` of whole images the optimism that the wild step found on the tiles.

        What is sampled is the gap between the two forms of the risk, which varies far less from
        tile to tile than the optimism does.
        """
        halves = on_tiles.optimism + _half_gap(on_tiles.fit, self.problem)
        found = self.average(halves)
        optimism = found - mean(_half_gap(fit, problem))
        scatter = (self._means(halves) - found.unsqueeze(1)) * self.weights
        left = 1 - self.places.shape[1] / tile_count(fit)
        shape = fit.new_ones(len(fit), 1, 1, 1)
        if problem.noise.pilot is None:  # then the error map takes the optimism's shape
            shape = over_channels(problem.noise.variance)
            shape = shape / per_item(mean(shape).clamp(min=tiny(fit)), shape)
        totals = optimism, self.average(on_tiles.passed)
        optimism, passed = ((shape * per_item(x, fit)).expand_as(fit[:, :1]) for x in totals)
        return Response(
            fit,
            optimism,
            passed,
            on_tiles.spacing.view_as(self.weights).amax(1),
            torch.linalg.vector_norm(scatter, dim=1) * math.sqrt(left),
        )


def _half_gap(fit: Tensor, problem: Problem) -> Tensor:
    """Map half of what the wild form exceeds the pilot's by, but for the optimism."""
    none = fit.new_zeros(len(fit), 1, 1, 1).expand(-1, -1, *fit.shape[2:])
    if problem.noise.pilot is None:
        return none
    forms = Forms.of(fit, none, problem)
    assert forms.steady is not None
    return forms.wild.sub_(forms.steady).div_(2)


def _cut(x: Tensor, places: Tensor) -> Tensor:
    grid = x.unfold(2, TILE, TILE).unfold(3, TILE, TILE)
    items = torch.arange(len(x), device=x.device).unsqueeze(1)
    return grid[items, :, places // grid.shape[3], places % grid.shape[3]].flatten(0, 1)


def tile_count(y: Tensor) -> int:
    """Count the whole tiles of one image; 0 for other data."""
    return (y.shape[2] // TILE) * (y.shape[3] // TILE) if y.ndim == 4 else 0


class Strata:
    """The tiles of each image, ordered by noise level and then by detail."""

    def __init__(self, problem: Problem) -> None:
        y, self._problem = problem.y, problem
        noise = over_channels(F.avg_pool2d(problem.noise.variance, TILE)).flatten(1)
        noise = noise / noise.mean(1, keepdim=True).clamp(min=tiny(y))
        coarse = over_channels(F.avg_pool2d(y, 4))
        down, across = coarse.diff(dim=2).abs(), coarse.diff(dim=3).abs()
        detail = F.avg_pool2d(F.pad(down, (0, 0, 0, 1)) + F.pad(across, (0, 1)), TILE // 4).flatten(
            1
        )
        detail = detail / detail.mean(1, keepdim=True).clamp(min=tiny(y))
        importance = (0.25 + noise.sqrt()) * (0.5 + detail.sqrt())
        self._importance = importance.where(noise > 0, 0.02 * importance)
        stratum = (noise + 0.05).log2().round()
        self._order = (stratum + detail / (1 + detail)).argsort(dim=1, stable=True)
        self._running = self._importance.gather(1, self._order).cumsum(1)

    def sample(self, count: int) -> Sample:
        """Take `count` tiles at equal steps of their importance, which the weights undo."""
        problem, numbers = self._problem, torch.arange(count, device=self._order.device)
        marks = self._running[:, -1:] * (numbers + 0.5) / count
        places = self._order.gather(1, torch.searchsorted(self._running, marks))
        weights = 1 / self._importance.gather(1, places)
        rows = [item for item in range(len(places)) for _ in range(count)]
        tiles = Problem(
            _cut(problem.y, places),
            problem.noise.mapped(lambda x: _cut(x, places), picker(rows, places.device)),
            subkeys(problem.keys, numbers + 1).repeat(len(places)),
            problem.draws,
            [problem.items[row] for row in rows],
            problem.relative_step,
        )
        return Sample(tiles, places, weights / weights.sum(1, keepdim=True))
