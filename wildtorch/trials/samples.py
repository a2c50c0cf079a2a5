"""Three clean pictures that come with matplotlib."""

import gzip
from collections.abc import Callable

import numpy as np
import torch
from matplotlib import cbook
from torch import Tensor
from torch.nn import functional as F

from wildtorch.io.files import read_image

_SIDE = 104  # it keeps the default benchmark under two minutes on two cores


def _path(name: str) -> str:
    return str(cbook.get_sample_data(name, asfileobj=False))


def portrait() -> Tensor:
    """Return a colour photograph of 384x384."""
    return read_image(_path("grace_hopper.jpg"))[..., 8:392, 72:456]


def _stretched(values: np.ndarray) -> Tensor:
    x = torch.from_numpy(values.astype(np.float32))[None, None]
    return (x - x.min()) / (x.max() - x.min())


def _head() -> Tensor:
    with gzip.open(_path("s1045.ima.gz")) as file:
        return _stretched(np.frombuffer(file.read(), ">u2").reshape(256, 256))


def _terrain() -> Tensor:
    with np.load(_path("jacksboro_fault_dem.npz")) as file:
        return _stretched(file["elevation"][:_SIDE, :_SIDE])


# Shrinking also takes away most of their own noise.
SAMPLES: dict[str, Callable[[], Tensor]] = {
    "portrait": lambda: F.avg_pool2d(portrait()[..., 88 : 88 + 2 * _SIDE, 88 : 88 + 2 * _SIDE], 2),
    "head": lambda: F.avg_pool2d(_head()[..., 24 : 24 + 2 * _SIDE, 24 : 24 + 2 * _SIDE], 2),
    "terrain": _terrain,
}
