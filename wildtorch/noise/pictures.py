"""Any batch of images as the pictures, and the tiles of them, that the networks take."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from wildtorch.blackbox.chunks import fitting, is_out_of_memory
from wildtorch.noise.blocks import SIDE

T = TypeVar("T")

LEAST_SIDE = 16
_CORE, _MARGIN = 768, 32  # larger images are read in overlapping tiles
_ROOM = 4  # the network needs this many times less memory than the models that chunks are sized for


def is_image(y: Tensor) -> bool:
    """Tell whether `y` holds images or volumes large enough for the network."""
    return y.ndim >= 4 and min(y.shape[-2:]) >= LEAST_SIDE


def as_pictures(y: Tensor) -> Tensor:
    """Keep three channels together as RGB; make any other channel or slice a grey picture."""
    return y if y.ndim == 4 and y.shape[1] == 3 else y.reshape(-1, 1, *y.shape[-2:])


def _spans(side: int, largest: int) -> Iterator[tuple[int, int, int, int]]:
    """Cut a side into equal cores: yield each one's start and length, and those of its window."""
    core = SIDE * math.ceil(side / math.ceil(side / largest) / SIDE)
    for start in range(0, side, core):
        first, last = max(0, start - _MARGIN), min(side, start + core + _MARGIN)
        yield start, min(core, side - start), first, last - first


class Tile(NamedTuple):
    """A place in the last two axes, as `_spans` yields them."""

    down: tuple[int, int, int, int]
    across: tuple[int, int, int, int]

    @property
    def area(self) -> int:
        """Count the pixels of the core."""
        return self.down[1] * self.across[1]

    def window(self, x: Tensor) -> Tensor:
        """View what the network sees."""
        return x.narrow(-2, *self.down[2:]).narrow(-1, *self.across[2:])

    def core(self, x: Tensor) -> Tensor:
        """View the part that this tile answers for."""
        return x.narrow(-2, *self.down[:2]).narrow(-1, *self.across[:2])

    def trimmed(self, x: Tensor) -> Tensor:
        """View the core of a result for the window."""
        for dim, (start, length, first, _) in ((-2, self.down), (-1, self.across)):
            x = x.narrow(dim, start - first, length)
        return x


def tiles(y: Tensor, core: int) -> list[Tile]:
    """Cover images with tiles whose cores have sides of at most `core`."""
    height, width = y.shape[-2:]
    return [Tile(down, across) for down in _spans(height, core) for across in _spans(width, core)]


def with_room(work: Callable[[int], T]) -> T:
    """Do ``work(core)`` with the largest tiles for which there is memory."""
    for core in (_CORE, _CORE // 2, _CORE // 4):
        try:
            return work(core)
        except Exception as error:
            if not is_out_of_memory(error):
                raise
    return work(_CORE // 8)


def by_chunks(work: Callable[..., tuple[Tensor, ...]], *pictures: Tensor) -> tuple[Tensor, ...]:
    """Join the results of `work` on as many of the pictures at a time as there is memory for."""
    count, parts, done = len(pictures[0]), [], 0
    step = min(count, _ROOM * fitting(pictures[0]))
    while done < count:
        now = min(step, count - done)
        try:
            parts.append(work(*(x.narrow(0, done, now) for x in pictures)))
            done += now
        except Exception as error:
            if now == 1 or not is_out_of_memory(error):
                raise
            step = now // 2
    return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))
