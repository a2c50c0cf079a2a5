"""Noise generators: plain laws, and the ways in which instruments make noise.

Each takes clean data with values in 0..1, and returns a noisy copy. `sigma` holds before any
clipping, compression or magnitude.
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
