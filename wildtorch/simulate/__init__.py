"""Noise generators: plain laws, and the ways in which instruments make noise.

Each takes clean data ``x`` of shape (B, ...) with values in 0..1, and returns a noisy copy. `sigma`
is the root mean square of the noise over an item, before any clipping, compression or magnitude: a
number, or one per item.

Examples
--------
>>> import torch
>>> x = torch.full((1, 1, 256, 256), 0.5)
>>> y = band(x, 0.1, generator=torch.Generator().manual_seed(0))
>>> round((y - x).std().item(), 2)
0.1
"""

from wildtorch.simulate.laws import (
    band,
    clipped,
    correlated,
    gaussian,
    poisson_gaussian,
    ramp,
    student_t,
)
from wildtorch.simulate.photography import camera
from wildtorch.simulate.scanning import mri, scanner

__all__ = [
    "band",
    "camera",
    "clipped",
    "correlated",
    "gaussian",
    "mri",
    "poisson_gaussian",
    "ramp",
    "scanner",
    "student_t",
]
