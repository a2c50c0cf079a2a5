"""The noise of pictures as the block network reads it, taking it to be independent."""

from typing import NamedTuple

from torch import Tensor

from wildtorch import bundled
from wildtorch.noise.block_network import BlockNet, sampling_variance, stein_weights, summarise
from wildtorch.noise.blocks import SIDE, Basis, from_blocks, to_blocks
from wildtorch.noise.clipping import limits
from wildtorch.tensors import mean, per_item, tiny


class Independent(NamedTuple):
    """The reading of (N, C, H, W) pictures."""

    variance: Tensor  # like the pictures
    energy: Tensor  # one channel for all
    doubt: Tensor  # (N,): the standard error of the mean of `energy`
    tails: Tensor  # (N,): the share of the variance that follows the residual
    odds: Tensor  # (N,): the log odds that the noise is not independent after all


def _read(y: Tensor) -> Independent:
    net, basis = bundled.shared(BlockNet, "noise", y), Basis(y, y.shape[1])
    low = y.amin((1, 2, 3), keepdim=True)
    span = y.amax((1, 2, 3), keepdim=True) - low
    scaled = ((y - low) / span.clamp(min=tiny(y))).float()
    blocks = to_blocks(scaled)
    ends = limits(scaled).view(2, len(y), 1, 1, -1, 1).unbind() if y.shape[1] > 1 else (0, 1)
    odds, found = net(summarise(blocks, basis, ends), basis)
    weights = stein_weights(blocks, found.gain, found.level, found.pixel, basis)
    doubt = (2 * mean(found.doubt).square() + sampling_variance(found, basis)).sqrt()
    energy = found.energy.view(*found.energy.shape, 1, 1).expand(-1, -1, -1, -1, SIDE**2)
    unit = span.square()
    return Independent(
        unit * from_blocks(weights, *y.shape[2:]),
        unit * from_blocks(energy, *y.shape[2:]),
        unit.flatten() * doubt,
        (mean(found.pixel.select(-1, 2) * found.energy) / mean(found.energy)).to(y.dtype),
        odds.to(y.dtype),
    )


def read_independent(y: Tensor, grey: Tensor | None) -> Independent:
    """Read pictures of one channel or three; `grey`, (N,), marks any whose three are copies."""
    if y.shape[1] == 1 or grey is None:
        return _read(y)
    first, contrast = _read(y.narrow(1, 0, 1)), y.var((2, 3), keepdim=True)
    gain = contrast / contrast.narrow(1, 0, 1).clamp(min=tiny(y))  # of each copy's variance
    first = first._replace(
        variance=first.variance * gain,
        energy=first.energy * gain.mean(1, keepdim=True),
        doubt=first.doubt * mean(gain),
    )
    pairs = zip(first, _read(y), strict=True)
    return Independent(*(one.where(per_item(grey, one), three) for one, three in pairs))
