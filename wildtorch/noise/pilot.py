"""Run the pilot network on any batch of images: any channels, size, scale and offset."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch import bundled
from wildtorch.memory import chunk_size_for, first_that_fits, halves
from wildtorch.noise.blocks import SIDE
from wildtorch.noise.clipping import limits
from wildtorch.noise.pilot_network import Context, PilotNet, Prediction
from wildtorch.precision import full_precision
from wildtorch.tensors import grey_copies, over_channels, tiny
from wildtorch.tiling import Tile, by_tiles, tiles
from wildtorch.transfer import table

TILE_SIDES = (
    768,
    384,
    192,
    96,
)  # larger images go in tiles, and in smaller ones if memory is short
_MARGIN = 32
_LIGHTER = 4  # the network needs this many times less memory than the models that chunks are for


def as_pictures(y: Tensor) -> Tensor:
    """Keep three channels together as RGB; make any other channel or slice a grey picture."""
    return y if y.ndim == 4 and y.shape[1] == 3 else y.reshape(-1, 1, *y.shape[-2:])


def network_tiles(y: Tensor, side: int) -> list[Tile]:
    """Cover images with the tiles that the noise networks take."""
    return tiles(y, side, _MARGIN, SIDE)


def by_chunks(work: Callable[..., tuple[Tensor, ...]], *pictures: Tensor) -> tuple[Tensor, ...]:
    """Join the results of `work` on as many of the pictures at a time as there is memory for."""

    def in_chunks_of(size: int) -> tuple[Tensor, ...]:
        parts = list(map(work, *(x.split(size) for x in pictures)))
        return parts[0] if len(parts) == 1 else tuple(map(torch.cat, zip(*parts, strict=True)))

    largest = min(len(pictures[0]), _LIGHTER * chunk_size_for(pictures[0]))
    return first_that_fits(in_chunks_of, halves(largest))[0]


class Hints(NamedTuple):
    """What is known of a batch before the networks run."""

    correlated: bool | None = None  # settles what is else a probability
    copies: bool = True  # False if no picture is a grey one in three channels, which saves work


class Normalised:
    """Pictures (N, 1 or 3, H, W) as the network takes them; results come back in their units."""

    def __init__(self, pictures: Tensor, hints: Hints) -> None:
        self._shape, self._dtype = pictures.shape, pictures.dtype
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
        self._net = bundled.shared(PilotNet, "pilot", pictures)

    @property
    def grey(self) -> Tensor:
        """Tell which pictures have equal channels."""
        return self._context.grey.flatten() > 0

    def _prepared(self, centred: Tensor) -> Tensor:
        x = (centred / self._divisor).float()
        pads = (0, -x.shape[3] % SIDE, 0, -x.shape[2] % SIDE)
        return (F.pad(x, pads, mode="reflect") if any(pads) else x).expand(-1, 3, -1, -1)

    def _restored(self, x: Tensor, unit: Tensor | None = None) -> Tensor:
        for dim in (1, 2, 3):
            x = x.narrow(dim, 0, min(x.shape[dim], self._shape[dim]))
        return x.to(self._dtype) if unit is None else x * unit

    def residual(self, perturbed: Tensor) -> Tensor:
        """Return what the pilot takes away from pictures a small step away from its own."""
        x = self._prepared(perturbed - self._centre)
        return self._restored(self._net(x, self._context).residual, self._spread)

    def predict(self) -> tuple[Tensor, Prediction]:
        """Return the residual ``y - m``, and what the network predicts of the noise."""
        state = self._net(self._own, self._context)
        found = self._net.predict(state, self._context)
        # A grey picture's noise is all in the brightness.
        if self._shape[1] == 1:
            spectrum = found.spectrum.narrow(1, 0, 1) / 3
        else:
            brightness = found.spectrum * table((1, 0, 0), found.spectrum).view(3, 1, 1)
            spectrum = found.spectrum.lerp(brightness, self._context.grey)
        square = self._spread.square()
        return self._restored(state.residual, self._spread), Prediction(
            self._restored(found.error, over_channels(square)),
            self._restored(found.level, square),
            self._restored(found.tail),
            *(x.to(self._dtype) for x in (found.odds, spectrum, found.log_error_se)),
        )


def residual_nearby(y: Tensor, perturbed: Tensor, hints: Hints) -> Tensor:
    """Return what the pilot takes away from inputs a small step from images `y` of one tile."""

    def work(own: Tensor, near: Tensor) -> tuple[Tensor]:
        return (Normalised(own, hints).residual(near),)

    return by_chunks(work, as_pictures(y), as_pictures(perturbed))[0].reshape(y.shape)


def pilot_residual(y: Tensor) -> Tensor:
    """Return what the pilot takes away from images of any size."""

    def in_tiles_of(side: int) -> Tensor:
        return by_tiles(lambda x: residual_nearby(x, x, Hints()), y, network_tiles(y, side))

    return first_that_fits(in_tiles_of, TILE_SIDES)[0]


def pilot_of(y: Tensor) -> Tensor:
    """Denoise images as a model does, but outside any autocast of the caller's."""
    with full_precision(y.device):
        return y - pilot_residual(y)
