"""The first half of the noise network: a blind denoiser, whose output is the pilot.

It is a U-Net over cells of 2, 4, 8 and 16 pixels, whose coarse layers also see the whole picture.
Every input is a ratio to the local fine detail, so results follow the data's scale and ignore their
offset. A grey picture goes in as three equal channels.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wildtorch.noise.clipping import limits
from wildtorch.noise.layers import BANDS, SIDE, Block, band_energies, enlarged, overall, stacked
from wildtorch.noise.spectrum import opponent
from wildtorch.transfer import table

FINE, MIDDLE, COARSE, BOTTOM = 32, 48, 64, 80  # features at each size of cell
BLOCK_FEATURES = 3 * BANDS + 18
_FIRST_FINE_BAND = 7
_CONTRAST_WEIGHTS = (1.0,) * 3 + (1 / 2,) * 3 + (1 / 8,) * 3
_TINY = 1e-10  # pictures come in with a spread of about 1


class Context(NamedTuple):
    """What the network is told besides the picture."""

    on_limit: Tensor  # (B, 3, H, W): -1 where a pixel has the least value, and 1 at the greatest
    least: Tensor  # (B, 3, 1, 1)
    grey: Tensor  # (B, 1, 1, 1): 1 if the channels are equal
    hint: Tensor  # (B, 1, 1, 1): 1 if the noise is known to be correlated, -1 if known not to be

    @classmethod
    def of(cls, y: Tensor, hint: Tensor, ends: Tensor | None = None) -> "Context":
        """Gather the context of pictures (B, 3, H, W), whose `limits` may be known."""
        least, greatest = (limits(y) if ends is None else ends).unbind()
        grey = (y == y.narrow(1, 0, 1)).flatten(1).all(1).to(y.dtype).view(-1, 1, 1, 1)
        on_limit = (y == greatest).to(y.dtype).masked_fill_(y == least, -1)
        return cls(on_limit, least, grey, hint.view(-1, 1, 1, 1))

    def without_chroma(self, planes: Tensor) -> Tensor:
        """Zero the two planes of chroma, (B, 3, ...), of the grey pictures."""
        return planes.addcmul(planes, self.grey * table((0, -1, -1), planes).view(3, 1, 1))


class State(NamedTuple):
    """A denoised picture, and what the second half needs to describe its noise."""

    residual: Tensor  # (B, 3, H, W): the picture minus the pilot, as brightness and chroma
    fine: Tensor  # features, by cells of 2 pixels
    coarse: Tensor  # features, by blocks
    described: Tensor  # the plain description of each block
    bands: Tensor  # the `band_energies` of the picture
    log_unit: Tensor  # (B, 1, h, w): the local unit of variance, by blocks


def _smooth(x: Tensor, size: int) -> Tensor:
    reach = size // 2
    return F.avg_pool2d(F.pad(x, (reach,) * 4, mode="replicate"), size, 1)


def _compressed(x: Tensor) -> Tensor:
    """Keep small values as they are, and take about the square root of large ones."""
    return x * torch.addcmul(table((1.0,), x), x, x, value=0.25).rsqrt().sqrt()


def _local_unit(bands: Tensor) -> Tensor:
    """Take a harmonic mean of the fine detail. It heeds flat blocks, which show only noise."""
    fine = bands.unflatten(1, (3, BANDS)).narrow(2, _FIRST_FINE_BAND, BANDS - _FIRST_FINE_BAND)
    energy = fine.mean((1, 2)).unsqueeze(1)
    energy = energy.add(_smooth(energy, 5), alpha=0.02).add_(overall(energy), alpha=1e-4)
    return _smooth((energy + _TINY).reciprocal(), 5).reciprocal()


def _described(
    bands: Tensor, means: Tensor, nearby: Tensor, on_limit: Tensor, context: Context
) -> tuple[Tensor, Tensor]:
    """Describe each block by its spectrum and contrasts; also return its log unit of variance."""
    unit = _local_unit(bands)
    log_unit, centred = unit.log(), means - means.mean((2, 3), keepdim=True)
    contrasts = [
        means - nearby,
        means - _smooth(means, 9),
        opponent(means, inverse=True) - context.least,
    ]
    weights = table(_CONTRAST_WEIGHTS, unit).view(-1, 1, 1)
    features = [
        torch.addcdiv(table((0.05,), unit), bands, unit).log() / 2,
        torch.asinh(torch.cat(contrasts, 1) * unit.rsqrt() * weights),
        centred * overall(unit.addcmul(centred, centred)).rsqrt(),
        F.avg_pool2d(on_limit, SIDE // 2, divisor_override=SIDE // 2),
        (log_unit - overall(log_unit)) / 2,
        *(x.expand_as(unit) for x in (context.grey, context.hint)),
    ]
    return stacked(features), log_unit


class PilotNet(nn.Module):
    """Takes pictures (B, 3, H, W) whose sides are multiples of `SIDE`."""

    def __init__(self) -> None:
        super().__init__()
        self.blocks = nn.Sequential(nn.Conv2d(BLOCK_FEATURES, COARSE, 1), Block(COARSE, whole=True))
        self.blocks_to_cells = nn.Conv2d(COARSE, FINE, 1)
        self.cells = nn.Conv2d(15, FINE, 3, padding=1)
        self.down = nn.ModuleList(
            [
                Block(FINE),
                nn.Sequential(nn.Conv2d(FINE, MIDDLE, 2, 2), Block(MIDDLE)),
                nn.Conv2d(MIDDLE, COARSE, 2, 2),
                Block(COARSE),
            ]
        )
        self.bottom = nn.Sequential(
            nn.Conv2d(COARSE, BOTTOM, 3, 2, 1),
            Block(BOTTOM, whole=True),
            Block(BOTTOM),
            nn.ConvTranspose2d(BOTTOM, COARSE, 2, 2),
        )
        self.up = nn.ModuleList(
            [
                Block(COARSE, whole=True),
                nn.ConvTranspose2d(COARSE, MIDDLE, 2, 2),
                nn.Sequential(Block(MIDDLE), nn.ConvTranspose2d(MIDDLE, FINE, 2, 2)),
                Block(FINE),
            ]
        )
        self.out_residual = nn.Conv2d(FINE, 24, 1)

    def forward(self, y: Tensor, context: Context) -> State:
        """Denoise."""
        planes = opponent(y)
        means = F.avg_pool2d(planes, SIDE)
        nearby, on_limit = _smooth(means, 3), F.avg_pool2d(context.on_limit, 2)
        bands = band_energies(planes, means)
        described, log_unit = _described(bands, means, nearby, on_limit, context)
        blocks = self.blocks(described)
        detail = F.pixel_unshuffle(planes - enlarged(nearby.lerp(means, 0.5), SIDE), 2)
        detail = detail.contiguous(memory_format=torch.channels_last)
        unit = enlarged(log_unit / 2, SIDE // 2).exp()
        cells = self.cells(stacked([_compressed(detail / (1.5 * unit)), on_limit]))
        cells = cells + F.interpolate(self.blocks_to_cells(blocks), scale_factor=SIDE // 2)

        fine = self.down[0](cells)
        middle = self.down[1](fine)
        coarse = self.down[3](self.down[2](middle) + blocks)
        below = self.bottom(coarse).narrow(2, 0, coarse.shape[2]).narrow(3, 0, coarse.shape[3])
        coarse = self.up[0](coarse + below)
        fine = self.up[3](fine + self.up[2](middle + self.up[1](coarse)))

        shift, share = self.out_residual(fine).chunk(2, 1)
        residual = F.pixel_shuffle((unit * shift).addcmul(share.sigmoid(), detail), 2)
        return State(context.without_chroma(residual), fine, coarse, described, bands, log_unit)
