"""Any batch of images as the pictures, and the tiles of them, that the networks take."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from wildtorch.blackbox.chunks import fitting
from wildtorch.noise.blocks import SIDE

LEAST_SIDE = 16
_CORE, _MARGIN = 768, 32  # larger images are read in overlapping tiles
_ROOM = 4  # the network needs this many times less memory than the models that chunks are sized for


def is_image(y: Tensor) -> bool:
    """Tell whether `y` holds images or volumes large enough for the network."""
    return y.ndim >= 4 and min(y.shape[-2:]) >= LEAST_SIDE


def as_pictures(y: Tensor) -> Tensor:
    """Keep three channels together as RGB; make any other channel or slice a grey picture."""
    return y if y.ndim == 4 and y.shape[1] == 3 else y.reshape(-1, 1, *y.shape[-2:])


def _spans(side: int) -> Iterator[tuple[int, int, int, int]]:
    """Cut a side into equal cores: yield each one's start and length, and those of its window."""
    core = SIDE * math.ceil(side / math.ceil(side / _CORE) / SIDE)
    for start in range(0, side, core):
        first, last = max(0, start - _MARGIN), min(side, start + core + _MARGIN)
        yield start, min(core, side - start), first, last - first


class Tile(NamedTuple):
    """A part of a batch of pictures that the network takes in one call."""

    rows: tuple[int, int]  # the first, and how many
    down: tuple[int, int, int, int]  # as `_spans` yields them
    across: tuple[int, int, int, int]

    @property
    def area(self) -> int:
        """Count the pixels of the core."""
        return self.down[1] * self.across[1]

    def items(self, x: Tensor) -> Tensor:
        """View this tile's pictures."""
        return x.narrow(0, *self.rows)

    def window(self, x: Tensor) -> Tensor:
        """View what the network sees."""
        return self.items(x).narrow(2, *self.down[2:]).narrow(3, *self.across[2:])

    def core(self, x: Tensor) -> Tensor:
        """View the part that this tile answers for."""
        return self.items(x).narrow(2, *self.down[:2]).narrow(3, *self.across[:2])

    def trimmed(self, x: Tensor) -> Tensor:
        """View the core of a result for the window."""
        for dim, (start, length, first, _) in ((2, self.down), (3, self.across)):
            x = x.narrow(dim, start - first, length)
        return x


def tiles(pictures: Tensor) -> Iterator[Tile]:
    """Cover (N, C, H, W) with as few tiles as memory allows."""
    count, _, height, width = pictures.shape
    step = _ROOM * fitting(pictures) if max(height, width) <= _CORE else 1
    for first in range(0, count, step):
        for down in _spans(height):
            for across in _spans(width):
                yield Tile((first, min(step, count - first)), down, across)
