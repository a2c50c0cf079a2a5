"""The simulated noises by name."""

import zlib
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from wildtorch import simulate

NOISES: dict[str, Callable[..., Tensor]] = {
    "gaussian": simulate.gaussian,
    "student": simulate.student_t,
    "band": simulate.band,
    "ramp": simulate.ramp,
    "poisson": simulate.poisson_gaussian,
    "clipped": simulate.clipped,
    "correlated": simulate.correlated,
    "camera": simulate.camera,
    "scanner": simulate.scanner,
    "mri": simulate.mri,
}
STANDARD = tuple(NOISES)
NOISES |= {f"student-{df}": partial(simulate.student_t, df=df) for df in (3, 6)}
NOISES["stripes"] = partial(simulate.scanner, correlation=0.0, stripes=0.2)
NOISES |= {name: getattr(simulate, name) for name in simulate.__all__}


def seeded(*names: object) -> torch.Generator:
    """Return a generator that depends on nothing but `names`."""
    return torch.Generator().manual_seed(zlib.crc32(repr(names).encode()))
