"""Run the pilot network on any batch of images: any channels, size, scale and offset."""

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch import bundled
from wildtorch.noise.blocks import SIDE
from wildtorch.noise.pictures import as_pictures, tiles
from wildtorch.noise.pilot_network import Context, PilotNet, Reading
from wildtorch.tensors import full_precision, tiny


class View:
    """Pictures (N, 1 or 3, H, W) as the network takes them; results come back in their units."""

    def __init__(self, pictures: Tensor, correlated: bool | None) -> None:
        self._shape, self._dtype = pictures.shape, pictures.dtype
        self._centre = pictures.mean((1, 2, 3), keepdim=True)
        span = pictures.amax((1, 2, 3), keepdim=True) - pictures.amin((1, 2, 3), keepdim=True)
        # The mean of a constant is not exact, and its rounding must not pass for noise.
        self._spread = (pictures - self._centre).abs().mean((1, 2, 3), keepdim=True).minimum(span)
        self._own = self._prepared(pictures)
        hint = 0 if correlated is None else 2 * correlated - 1
        self._context = Context.of(self._own, self._own.new_full((len(pictures),), hint))
        self._net = bundled.shared(PilotNet, "pilot", pictures)

    @property
    def grey(self) -> Tensor:
        """Tell which pictures have equal channels."""
        return self._context.grey.flatten() > 0

    def _prepared(self, x: Tensor) -> Tensor:
        x = ((x - self._centre) / self._spread.where(self._spread > tiny(x), 1.0)).float()
        pads = (0, -x.shape[3] % SIDE, 0, -x.shape[2] % SIDE)
        return (F.pad(x, pads, mode="reflect") if any(pads) else x).expand(-1, 3, -1, -1)

    def _restored(self, x: Tensor, power: int) -> Tensor:
        for dim in (1, 2, 3):
            x = x.narrow(dim, 0, min(x.shape[dim], self._shape[dim]))
        return x.to(self._dtype) * self._spread**power

    def residual(self, moved: Tensor | None = None) -> Tensor:
        """Return what the pilot takes away from the pictures, or from ones a small step away."""
        with full_precision(self._own):
            x = self._own if moved is None else self._prepared(moved)
            return self._restored(self._net(x, self._context).residual, 1)

    def read(self) -> tuple[Tensor, Reading]:
        """Return the residual, and the network's description of it."""
        with full_precision(self._own):
            state = self._net(self._own, self._context)
            found = self._net.read(state, self._context)
        # A grey picture's noise is all in the brightness.
        channels, chroma = self._shape[1], torch.arange(3, device=found.odds.device) > 0
        shares = (1 - self._context.grey * chroma.view(3, 1, 1)) * (channels / 3)
        spectrum = (found.spectrum * shares).narrow(1, 0, channels)
        return self._restored(state.residual, 1), Reading(
            self._restored(found.error, 2),
            self._restored(found.level, 2),
            self._restored(found.tail, 0),
            *(x.to(self._dtype) for x in (found.odds, spectrum, found.doubt)),
        )


def pilot_residual(y: Tensor, correlated: bool | None, moved: Tensor | None = None) -> Tensor:
    """Return what the pilot takes away from images `y`, or from `moved`, a small step from them."""
    pictures = as_pictures(y)
    others = None if moved is None else as_pictures(moved)
    out = torch.empty_like(pictures, memory_format=torch.contiguous_format)
    for tile in tiles(pictures):
        view = View(tile.window(pictures), correlated)
        found = view.residual(None if others is None else tile.window(others))
        tile.core(out).copy_(tile.trimmed(found))
    return out.view(y.shape)
