"""Run the pilot network on any batch of images: any channels, size, scale and offset."""

from torch import Tensor
from torch.nn import functional as F

from wildtorch import bundled
from wildtorch.noise.blocks import SIDE
from wildtorch.noise.clipping import limits
from wildtorch.noise.pictures import as_pictures, by_chunks, tiles, with_room
from wildtorch.noise.pilot_network import Context, PilotNet, Reading
from wildtorch.tensors import grey_copies, over_channels, tiny
from wildtorch.transfer import table


class View:
    """Pictures (N, 1 or 3, H, W) as the network takes them; results come back in their units."""

    def __init__(self, pictures: Tensor, correlated: bool | None) -> None:
        self._shape, self._dtype = pictures.shape, pictures.dtype
        self.limits = limits(pictures)
        self._centre = pictures.mean((1, 2, 3), keepdim=True)
        span = self.limits.amax((0, 2)) - self.limits.amin((0, 2))
        # The mean of a constant is not exact, and its rounding must not pass for noise.
        self._spread = (pictures - self._centre).abs_().mean((1, 2, 3), keepdim=True)
        self._spread = self._spread.minimum(span.unsqueeze(1))
        if pictures.shape[1] == 3:
            copies, centre, spread = grey_copies(pictures)
            self._centre = centre.where(copies, self._centre)
            self._spread = spread.where(copies, self._spread)
        self._divisor = self._spread.masked_fill(self._spread <= tiny(pictures), 1)
        self._own = self._prepared(pictures - self._centre)
        ends = ((self.limits - self._centre) / self._divisor).float()
        if pictures.shape[1] == 3:
            self._own, ends = (x.narrow(-3, 0, 1).where(copies, x) for x in (self._own, ends))
        hint = 0 if correlated is None else 2 * correlated - 1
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

    def residual(self, moved: Tensor) -> Tensor:
        """Return what the pilot takes away from pictures a small step away from its own."""
        x = self._prepared(moved - self._centre)
        return self._restored(self._net(x, self._context).residual, self._spread)

    def read(self) -> tuple[Tensor, Reading]:
        """Return the residual, and the network's description of it."""
        state = self._net(self._own, self._context)
        found = self._net.read(state, self._context)
        # A grey picture's noise is all in the brightness.
        if self._shape[1] == 1:
            spectrum = found.spectrum.narrow(1, 0, 1) / 3
        else:
            brightness = found.spectrum * table((1, 0, 0), found.spectrum).view(3, 1, 1)
            spectrum = found.spectrum.lerp(brightness, self._context.grey)
        square = self._spread.square()
        return self._restored(state.residual, self._spread), Reading(
            self._restored(found.error, over_channels(square)),
            self._restored(found.level, square),
            self._restored(found.tail),
            *(x.to(self._dtype) for x in (found.odds, spectrum, found.doubt)),
        )


def residual_nearby(y: Tensor, moved: Tensor, correlated: bool | None) -> Tensor:
    """Return what the pilot takes away from `moved`, a small step from images `y` of one tile."""

    def work(own: Tensor, near: Tensor) -> tuple[Tensor]:
        return (View(own, correlated).residual(near),)

    return by_chunks(work, as_pictures(y), as_pictures(moved))[0].reshape(y.shape)


def pilot_residual(y: Tensor) -> Tensor:
    """Return what the pilot takes away from images of any size."""

    def work(core: int) -> Tensor:
        out = y.new_empty(y.shape)
        for tile in tiles(y, core):
            window = tile.window(y)
            tile.core(out).copy_(tile.trimmed(residual_nearby(window, window, None)))
        return out

    return with_room(work)
