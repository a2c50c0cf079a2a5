"""Non-rigid structure from motion: the data, and the estimator of Dai, Li and He (2014)."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import wildtorch as wt
from wildtorch.trials.cases import seeded

SIGMA, FRAMES = 0.25, 238


class Cameras:
    """The operator from shapes (B, frames, 3, points) to their views (B, 2 frames, points)."""

    def __init__(self, rotations: Tensor) -> None:
        self.rotations = rotations

    def A(self, shapes: Tensor) -> Tensor:
        return (self.rotations @ shapes).flatten(1, 2)

    def A_adjoint(self, views: Tensor) -> Tensor:
        return self.rotations.mT @ views.unflatten(1, (-1, 2))


def pickup(path: Path) -> tuple[Tensor, Cameras]:
    """Load the first 238 frames of the CMU "Pick-up" sequence."""
    arrays = np.load(path)
    shapes = torch.tensor(arrays["shape"]).float().unflatten(0, (-1, 3))
    return shapes[None, :FRAMES], Cameras(torch.tensor(arrays["cameras"]).float()[:FRAMES])


def toy() -> tuple[Tensor, Cameras]:
    """Make a small cloud that bends while a camera circles it."""
    time = torch.linspace(0, 2 * math.pi, 24)
    rest, bend = torch.randn(2, 3, 12, generator=seeded("toy"))
    cos, sin, zero = time.cos(), time.sin(), 0 * time
    rotations = torch.stack([cos, sin, zero, zero, zero, zero + 1], 1).view(-1, 2, 3)
    return (rest + 0.3 * sin[:, None, None] * bend)[None], Cameras(rotations)


def reconstruct(views: Tensor, cameras: Cameras, radius: float, iterations: int = 80) -> Tensor:
    """Fit the views within a nuclear-norm ball of (3 frames, points) matrices, by FISTA."""
    shapes = ahead = cameras.A_adjoint(views)
    for step in range(iterations):
        moved = ahead - cameras.A_adjoint(cameras.A(ahead) - views)
        new = wt.denoisers.low_rank(moved.flatten(1, 2), radius).view_as(moved)
        shapes, ahead = new, new + step / (step + 3) * (new - shapes)
    return shapes
