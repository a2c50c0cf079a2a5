"""Generated pictures whose finest detail is no noise: nets, lattices, atoms and coarse voxels."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from weights.training.generated import SIDE, field, organs, tinted
from weights.training.pictures import Rng, log_uniform
from wildtorch.simulate.laws import blurred


def _phases(rng: Rng, period: float, between: float, side: int = SIDE) -> list[Tensor]:
    """Count the periods along two directions, `between` radians apart, on a warped sheet."""
    rows, columns = torch.meshgrid(*[torch.arange(float(side))] * 2, indexing="ij")
    angle = rng.uniform(0, math.pi) * (rng.random() < 0.7)
    warp = log_uniform(rng, 0.02, 4) * (rng.random() < 0.8)
    periods = period, period * (1 if rng.random() < 0.5 else rng.uniform(1, 1.8))
    return [
        (rows * math.cos(a) + columns * math.sin(a)) / own
        + warp * field(rng, side / 3, 5, side=side)
        for a, own in zip((angle, angle + between), periods, strict=True)
    ]


def _ground(rng: Rng) -> Tensor:
    ground = field(rng, log_uniform(rng, 10, 60), rng.uniform(2, 4))
    return torch.sigmoid(log_uniform(rng, 0.3, 8) * ground)


def net(rng: Rng) -> Tensor:
    """Draw a net, a sieve or a weave before a ground, so fine that it may alias."""
    first, second = _phases(rng, 2 * log_uniform(rng, 2.1, 9), math.pi / 2, 2 * SIDE)
    width = rng.uniform(0.15, 0.7)
    threads = [torch.sigmoid(20 * (width / 2 - (p % 1 - 0.5).abs())) for p in (first, second)]
    if rng.random() < 0.4:  # a twill, whose threads go over and under
        over = (first.floor() + second.floor() * int(rng.integers(1, 3))) % int(
            rng.integers(2, 6)
        ) == 0
        cloth = threads[0].where(over, rng.uniform(0.2, 1) * threads[1])
    else:
        cloth = threads[0].maximum(threads[1] * rng.choice([0, 0.6, 1, 1]))
    cloth = F.avg_pool2d(cloth, 2) if rng.random() < 0.8 else cloth[:, ::2, ::2]
    cloth = cloth * torch.sigmoid(10 * (field(rng, 70, 5) + rng.uniform(0, 3)))
    shade = rng.choice([0.1, 0.9]) + 0.1 * field(rng, 20, 3, 5)
    return tinted(_ground(rng).lerp(shade, rng.uniform(0.3, 1) * cloth), rng)


def lattice(rng: Rng) -> Tensor:
    """Image a crystal's columns of atoms, with a few brighter or missing ones."""
    between = rng.choice([math.pi / 2, math.pi / 3, rng.uniform(1, 1.6)])
    phases, x = _phases(rng, log_uniform(rng, 3, 22), between), torch.zeros(1, SIDE, SIDE)
    for _ in range(rng.integers(1, 4)):
        places = torch.stack([phase + rng.choice([0, 1 / 3, 1 / 2]) for phase in phases])
        cell = places.floor().long() % 64
        weights = np.where(rng.random((64, 64)) < log_uniform(rng, 0.002, 0.1), 3 * rng.random(), 1)
        weights = weights * (1 + rng.uniform(0, 0.15) * rng.standard_normal((64, 64)))
        spot = torch.exp(-(places % 1 - 0.5).square().sum(0) / (2 * rng.uniform(0.1, 0.2) ** 2))
        x = x + rng.uniform(0.3, 1) * torch.from_numpy(weights).float()[cell[0], cell[1]] * spot
    x = (x + rng.uniform(0, 1.5)) * (0.15 + _ground(rng))
    return (x / x.max()).clamp(0, 1).expand(3, -1, -1)


def points(rng: Rng) -> Tensor:
    """Scatter stars, beads or a molecule's atoms, a few of them very bright, on a dark ground."""
    chance = log_uniform(rng, 5e-4, 0.08) * torch.ones(1, SIDE, SIDE)
    if rng.random() < 0.5:
        chance = 2 * chance * (field(rng, log_uniform(rng, 8, 50), 4) > rng.uniform(0, 1))
    chance = F.interpolate(chance[None], scale_factor=2)[0] / 4
    drawn = torch.from_numpy(rng.random((2, *chance.shape), dtype=np.float32))
    brightness = (drawn[1] + 1e-3) ** -rng.uniform(0.1, 1)
    x = F.avg_pool2d(blurred((drawn[0] < chance) * brightness, log_uniform(rng, 1.1, 4)), 2)
    x = x + rng.uniform(0, 1) * blurred(x, rng.uniform(2, 6))
    x = x / (x.quantile(rng.choice([0.999, 0.9999, 1])) + 1e-9)
    return (x + rng.uniform(0, 0.1) * (0.3 + _ground(rng))).clamp(0, 1).expand(3, -1, -1)


def voxels(rng: Rng) -> Tensor:
    """Lay slices side by side, each so coarse that a tissue is hardly a voxel wide."""
    size = int(rng.choice([4, 4, 8]))
    slices = [F.avg_pool2d(organs(rng)[:1], size) for _ in range(4)]
    rows = [
        torch.cat(
            [slices[rng.integers(4)].rot90(int(rng.integers(4)), (1, 2)) for _ in range(size)], 2
        )
        for _ in range(size)
    ]
    x = torch.cat(rows, 1) * torch.exp(rng.uniform(0, 0.15) * field(rng, 1.2, 2))
    return x.clamp(0, 1).expand(3, -1, -1)


def strata(rng: Rng) -> Tensor:
    """Cut through wavy layers, as of rock, skin or a wall, with a few shadows across them."""
    depth = torch.arange(float(SIDE))[:, None] + log_uniform(rng, 1, 25) * field(rng, 90, 5)
    x = torch.full((1, SIDE, SIDE), rng.uniform(0, 0.4))
    for start in np.sort(rng.uniform(0, SIDE, rng.integers(4, 24))):
        edge = depth + rng.uniform(0, 3) * field(rng, 25, 3) - start
        x = x.lerp(
            x.new_tensor(rng.random() ** 1.5), torch.sigmoid(edge / log_uniform(rng, 0.4, 4))
        )
    x = x * torch.exp(rng.uniform(0, 0.2) * field(rng, log_uniform(rng, 1.5, 10), 2, 3))
    shadows = torch.sigmoid(6 * (2 - field(rng, 3, 3)[:, :1]))
    return (x * (1 - rng.uniform(0, 0.6) * (1 - shadows))).clamp(0, 1).expand(3, -1, -1)
