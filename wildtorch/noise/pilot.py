"""Run the noise network on any batch of images: any channels, size, scale and offset."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.memory import chunk_size_for, first_that_fits, halves
from wildtorch.noise.clipping import limits
from wildtorch.noise.layers import SIDE
from wildtorch.noise.network import Prediction
from wildtorch.noise.pilot_network import Context
from wildtorch.noise.spectrum import opponent
from wildtorch.noise.weights import SHIPPED, Weights
from wildtorch.precision import full_precision
from wildtorch.tensors import grey_copies, over_channels, tiny
from wildtorch.tiling import Tile, by_tiles, tiles

# Larger images go in tiles, and in smaller ones if memory is short.
TILE_SIDES = (768, 384, 192, 96)
_MARGIN = 32
_LIGHTER = 4  # the network needs this many times less memory than the models that chunks are for


def as_pictures(y: Tensor) -> Tensor:
    """Keep three channels together as RGB; make any other channel or slice a grey picture."""
    return y if y.ndim == 4 and y.shape[1] == 3 else y.reshape(-1, 1, *y.shape[-2:])


def network_tiles(y: Tensor, side: int) -> list[Tile]:
    """Cover images with the tiles that the noise network takes."""
    return tiles(y, side, _MARGIN, SIDE)


def by_chunks(work: Callable[..., tuple[Tensor, ...]], *pictures: Tensor) -> tuple[Tensor, ...]:
    """Join the results of `work` on as many of the pictures at a time as there is memory for."""

    def in_chunks_of(size: int) -> tuple[Tensor, ...]:
        parts = list(map(work, *(x.split(size) for x in pictures)))
        return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))

    largest = min(len(pictures[0]), _LIGHTER * chunk_size_for(pictures[0]))
    return first_that_fits(in_chunks_of, halves(largest))[0]


class Hints(NamedTuple):
    """What is known of a batch before the network runs."""

    correlated: bool | None = None  # settles what is else a probability
    copies: bool = True  # False if no picture is a grey one in three channels, which saves work
    refine: bool = True  # False if a rougher description will do, which saves more
    weights: Weights = SHIPPED


class Normalised:
    """Pictures (N, 1 or 3, H, W) as the network takes them; results come back in their units."""

    def __init__(self, pictures: Tensor, hints: Hints) -> None:
        self._shape, self._dtype, self._refine = pictures.shape, pictures.dtype, hints.refine
        self.limits = limits(pictures)
        self._centre = pictures.mean((1, 2, 3), keepdim=True)
        span = self.limits.amax((0, 2)) - self.limits.amin((0, 2))
        # The mean of a constant is not exact, and its rounding must not pass for noise.
        self._spread = (pictures - self._centre).abs_().mean((1, 2, 3), keepdim=True)
        self._spread = self._spread.minimum(span.unsqueeze(1))
        may_be_grey = hints.copies and pictures.shape[1] == 3
        if may_be_grey:
            copies, centre, spread = grey_copies(pictures)
            self._centre = centre.where(copies, self._centre)
            self._spread = spread.where(copies, self._spread)
        self._divisor = self._spread.masked_fill(self._spread <= tiny(pictures), 1)
        self._own = self._prepared(pictures - self._centre)
        ends = ((self.limits - self._centre) / self._divisor).float()
        if may_be_grey:
            self._own, ends = (x.narrow(-3, 0, 1).where(copies, x) for x in (self._own, ends))
        hint = 0 if hints.correlated is None else 2 * hints.correlated - 1
        self._context = Context.of(self._own, self._own.new_full((len(pictures),), hint), ends)
        self._net = hints.weights.network(pictures)

    def _prepared(self, centred: Tensor) -> Tensor:
        x = (centred / self._divisor).float()
        pads = (0, -x.shape[3] % SIDE, 0, -x.shape[2] % SIDE)
        return (F.pad(x, pads, mode="reflect") if any(pads) else x).expand(-1, 3, -1, -1)

    def _cropped(self, x: Tensor) -> Tensor:
        for dim in (1, 2, 3):
            x = x.narrow(dim, 0, min(x.shape[dim], self._shape[dim]))
        return x

    def residual(self) -> Tensor:
        """Return the residual ``y - m`` alone."""
        planes = self._net.pilot(self._own, self._context).residual
        return self._cropped(opponent(planes, inverse=True)) * self._spread

    def predict(self) -> Prediction:
        """Return all that the network predicts."""
        found = self._net(self._own, self._context, refine=self._refine)
        # A grey picture's noise is all in the brightness.
        if self._shape[1] == 1:
            spectrum = found.spectrum.narrow(1, 0, 1) / 3
        else:
            spectrum = self._context.without_chroma(found.spectrum)
        square = self._spread.square()
        return Prediction(
            self._cropped(found.residual) * self._spread,
            self._cropped(found.far),
            *(self._cropped(x) * over_channels(square) for x in (found.error, found.kept)),
            *(self._cropped(x) * square for x in (found.variance, found.level)),
            *(x.to(self._dtype) for x in (spectrum, found.odds, found.log_se)),
        )


def pilot_residual(y: Tensor, weights: Weights = SHIPPED) -> Tensor:
    """Return what the pilot takes away from images of any size."""
    hints = Hints(weights=weights)

    def of_tile(x: Tensor) -> Tensor:
        (found,) = by_chunks(lambda own: (Normalised(own, hints).residual(),), as_pictures(x))
        return found.reshape(x.shape)

    return first_that_fits(lambda side: by_tiles(of_tile, y, network_tiles(y, side)), TILE_SIDES)[0]


def pilot_of(y: Tensor, weights: Weights = SHIPPED) -> Tensor:
    """Denoise images as a model does, but outside any autocast of the caller's."""
    with full_precision(y.device):
        return y - pilot_residual(y, weights)
