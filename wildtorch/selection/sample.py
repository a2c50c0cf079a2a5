"""A stratified sample of tiles that stands in for a large image during the search."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.problem import Problem
from wildtorch.tensors import flags, over_channels, take, tiny
from wildtorch.wild.signs import subkeys

TILE = 64
_SCORED_MARGIN, _CHECKED_MARGIN = 4, 16
_CHECK_EVERY = 2
_MISMATCH = 0.08  # of the MSE


@dataclass(frozen=True)
class Sample:
    """The same number of tiles from each item, as the rows of one problem."""

    problem: Problem
    corners: list[tuple[int, int, int]]  # item, top, left
    weights: Tensor  # (B, tiles)

    def rows_of(self, items: list[int]) -> list[int]:
        """List the rows that belong to `items`."""
        count = self.weights.shape[1]
        return [item * count + tile for item in items for tile in range(count)]

    def average(self, maps: Tensor, items: list[int]) -> Tensor:
        """Estimate each image's mean from maps of its tiles, away from their borders."""
        return _weighted(maps, self.weights[items], _SCORED_MARGIN)

    def matches(
        self, box: BlackBox, settings: list[Setting], whole_fit: Tensor, mse: Tensor
    ) -> list[bool]:
        """Tell by item whether the model does on some tiles what it did on the whole image."""
        count = self.weights.shape[1]
        rows = [row for row in range(len(self.corners)) if row % count % _CHECK_EVERY == 1]
        part, corners = self.problem.take(rows), [self.corners[row] for row in rows]
        fits = box(part.y, part.items, [settings[item] for item, _, _ in corners])
        difference = (fits - _cut(whole_fit, corners)).square()
        mismatch = _weighted(difference, self.weights[:, 1::_CHECK_EVERY], _CHECKED_MARGIN)
        return flags(mismatch <= _MISMATCH * mse)


def _weighted(maps: Tensor, weights: Tensor, margin: int) -> Tensor:
    means = maps[..., margin:-margin, margin:-margin].mean((1, 2, 3))
    return (means.view_as(weights) * weights).sum(1) / weights.sum(1)


def _cut(x: Tensor, corners: list[tuple[int, int, int]]) -> Tensor:
    return torch.stack([x[i, :, top : top + TILE, left : left + TILE] for i, top, left in corners])


def tile_count(y: Tensor) -> int:
    """Count the whole tiles of one image; 0 for other data."""
    return (y.shape[2] // TILE) * (y.shape[3] // TILE) if y.ndim == 4 else 0


def draw_sample(problem: Problem, count: int) -> Sample:
    """Pick `count` tiles of each image, across its range of noise and detail.

    Tiles are ordered by noise level and then by detail, and taken at equal steps of their
    importance. Weights undo the unequal chances.
    """
    y, across = problem.y, problem.y.shape[3] // TILE
    noise = F.avg_pool2d(over_channels(problem.noise.variance), TILE).flatten(1)
    noise = noise / noise.mean(1, keepdim=True).clamp(min=tiny(y))
    coarse = over_channels(F.avg_pool2d(y, 4))
    edges = F.pad(coarse.diff(dim=2).abs(), (0, 0, 0, 1)) + F.pad(coarse.diff(dim=3).abs(), (0, 1))
    detail = F.avg_pool2d(edges, TILE // 4).flatten(1)
    detail = detail / detail.mean(1, keepdim=True).clamp(min=tiny(y))
    importance = (0.25 + noise.sqrt()) * (0.5 + detail.sqrt()) * torch.where(noise > 0, 1, 0.02)
    stratum = (noise + 0.05).log2().round()
    order = (stratum + detail / (1 + detail)).argsort(dim=1, stable=True)
    running = importance.gather(1, order).cumsum(1)
    marks = running[:, -1:] * (torch.arange(count, device=y.device) + 0.5) / count
    chosen = order.gather(1, torch.searchsorted(running, marks))
    weights = 1 / importance.gather(1, chosen)

    corners = [
        (item, tile // across * TILE, tile % across * TILE)
        for item, tiles in enumerate(chosen.tolist())
        for tile in tiles
    ]
    rows = [item for item, _, _ in corners]
    tiles = Problem(
        _cut(y, corners),
        problem.noise.mapped(lambda x: _cut(x, corners), lambda x: take(x, rows)),
        subkeys(problem.keys, torch.arange(count, device=y.device) + 1).repeat(len(y)),
        problem.draws,
        [problem.items[row] for row in rows],
        problem.relative_step,
    )
    return Sample(tiles, corners, weights)
