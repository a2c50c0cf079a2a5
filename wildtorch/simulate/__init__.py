"""Noise generators: plain laws, and the ways in which instruments make noise.

Each takes clean data with values in 0..1, and returns a noisy copy. `sigma` holds before any
clipping, compression or magnitude.
"""

from wildtorch.simulate.codec import video
from wildtorch.simulate.coherent import speckle
from wildtorch.simulate.events import impulses, monte_carlo, salt_and_pepper, sparse_counts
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
from wildtorch.simulate.projection import tomography
from wildtorch.simulate.scanning import jitter, mri, scanner, zero_filled

__all__ = [
    "band",
    "camera",
    "clipped",
    "correlated",
    "gaussian",
    "impulses",
    "jitter",
    "monte_carlo",
    "mri",
    "poisson_gaussian",
    "ramp",
    "salt_and_pepper",
    "scanner",
    "sparse_counts",
    "speckle",
    "student_t",
    "tomography",
    "video",
    "zero_filled",
]
