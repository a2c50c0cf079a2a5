"""A small network that estimates independent noise from its 8x8 block spectra.

It never outputs a variance directly. It says which share ``g`` of each band is noise, and the
noise energy follows from the Gaussian posterior, ``E[w^2 | c] = g^2 c^2 + (1 - g) s`` for a
coefficient ``c`` of noise variance ``s``. Where the picture is smooth, ``g`` is 1 and the estimate
is the noise that this very image drew, which matters: the MSE is a small difference of large terms.
Every input is a ratio, so results follow the data's scale and ignore its offset.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wildtorch import bundled
from wildtorch.noise.blocks import BANDS, SIDE, Basis, from_blocks, to_blocks
from wildtorch.noise.clipping import limits
from wildtorch.tensors import mean, per_item, tiny

WIDTH = 64
_EXTRAS = 6
_TINY = 1e-12  # the image is scaled to a range of 1 first


class Summary(NamedTuple):
    """What the network is shown of each block."""

    energy: Tensor  # (B, h, w, C, 25), brightness and chroma
    extras: Tensor  # (B, h, w, C, 6), by channel: mean, high-pass power, shape, saturation


class BlockPrediction(NamedTuple):
    """The noise of each block, if it is independent."""

    gain: Tensor  # (B, h, w, C, 25): the share of each band that is noise
    energy: Tensor  # (B, h, w): the expected mean of w^2, given the block
    level: Tensor  # (B, h, w, C): the variance of the law that drew the noise
    pixel: Tensor  # (B, h, w, 3): the coefficients of `stein_weights`
    energy_se: Tensor  # (B, h, w): the typical error of `energy` that no averaging removes


def summarise(blocks: Tensor, basis: Basis, limits: Sequence[Tensor | float] = (0, 1)) -> Summary:
    """Reduce blocks (B, h, w, C, 64) of an image scaled to 0..1, which clips at `limits`."""
    average = blocks.mean(-1, keepdim=True)
    centred = blocks - average
    high = centred @ basis.highpass
    low = centred - high
    power = high.square().mean(-1, keepdim=True)
    unit = high * (power + _TINY).rsqrt()
    square = unit.square()
    extras = [
        average[..., 0],
        power[..., 0],
        (square.square().mean(-1) / 3 + 0.1).log(),
        (square * unit).mean(-1),
        (square * low).mean(-1) * (low.square().mean(-1) + _TINY).rsqrt(),
        ((blocks <= limits[0]) | (blocks >= limits[1])).float().mean(-1),
    ]
    return Summary(basis.energies(centred), torch.stack(extras, -1))


def stein_weights(
    blocks: Tensor, gain: Tensor, level: Tensor, pixel: Tensor, basis: Basis
) -> Tensor:
    """Return each pixel's expected variance, given what the pixel shows.

    Under heavy tails a large residual betrays a large variance; under shot noise a bright pixel
    does. Stein's identity holds with this weight for any scale mixture of Gaussians.
    """
    centred = blocks - blocks.mean(-1, keepdim=True)
    residual = basis.synthesise(basis.analyse(centred) * (gain.detach() @ basis.member.T))
    level = level[..., None]
    brighter = F.softsign((centred - residual) * (16 * level.detach() + _TINY).rsqrt())
    base, slope, tail = (part[..., None, None] for part in pixel.unbind(-1))
    return level * torch.exp(base + slope * brighter) + tail * residual.square()


def _pool(x: Tensor, size: int) -> Tensor:
    """Average (B, h, w, F) over a window of blocks."""
    pooled = F.avg_pool2d(x.permute(0, 3, 1, 2), size, 1, size // 2, count_include_pad=False)
    return pooled.permute(0, 2, 3, 1)


def _attend(scores: Tensor, values: Tensor) -> Tensor:
    """Average (B, h, w, F) over the image, with a softmax of `scores` as weights."""
    return (scores.flatten(1, 2).softmax(1) * values.flatten(1, 2)).sum(1)


def _with_coarse_band(summary: Summary, basis: Basis) -> Tensor:
    """Fill the empty constant band with the roughness of the block means."""
    means = (summary.extras[..., 0] @ basis.opponent.T).permute(0, 3, 1, 2)
    edged = F.pad(means, (1, 1, 1, 1), mode="replicate")
    rough = edged.diff(n=2, dim=2).diff(n=2, dim=3).permute(0, 2, 3, 1) * (8 / 6)
    return torch.cat([rough.square()[..., None], summary.energy[..., 1:]], -1)


class _Layer(nn.Module):
    """Mix each block with its neighbours, its region and the whole image."""

    def __init__(self) -> None:
        super().__init__()
        self.split = nn.Linear(WIDTH, 96)
        self.whole = nn.Linear(48, WIDTH)
        self.near = nn.Linear(64, WIDTH)
        self.out = nn.Linear(WIDTH, WIDTH)

    def forward(self, h: Tensor) -> Tensor:
        own, near, far, scores, values = self.split(h).split([32, 24, 8, 16, 16], -1)
        whole = torch.cat([_attend(scores, values), F.silu(own).mean((1, 2))], -1)
        local = torch.cat([own, _pool(near, 3), _pool(_pool(far, 5), 3)], -1)
        return h + self.out(F.silu(self.near(local) + self.whole(whole)[:, None, None]))


class BlockNet(nn.Module):
    """Block summaries in; the odds of correlated noise and a `BlockPrediction` out."""

    def __init__(self) -> None:
        super().__init__()
        features = BANDS + _EXTRAS + 1
        self.embed = nn.ModuleDict({str(c): nn.Linear(c * features, WIDTH) for c in (1, 3)})
        self.layers = nn.Sequential(*(_Layer() for _ in range(4)))
        self.judge = nn.Sequential(nn.Linear(WIDTH, 32), nn.SiLU(), nn.Linear(32, 1))
        self.heads = nn.ModuleDict({str(c): nn.Linear(WIDTH, c * BANDS + c + 5) for c in (1, 3)})

    def forward(self, summary: Summary, basis: Basis) -> tuple[Tensor, BlockPrediction]:
        """Return the log odds of correlation, and the prediction."""
        energy = _with_coarse_band(summary, basis)
        average, power, *shape = summary.extras.unbind(-1)
        finest = energy.unflatten(-1, (5, 5))[..., 3:, 3:].mean((-1, -2, -3))[..., None]
        scale = _pool(finest, 3) + 1e-3 * _pool(power.mean(-1, keepdim=True), 3)
        scale = scale + 1e-4 * scale.mean((1, 2), keepdim=True) + _TINY
        relative = scale.log() - scale.log().mean((1, 2), keepdim=True)
        average = average - average.mean((1, 2, 3), keepdim=True)
        spread = average.square().mean((1, 2, 3), keepdim=True) + scale.mean((1, 2), keepdim=True)
        others = [average * spread.rsqrt(), (0.3 + power / scale).log(), *shape]
        others.append(relative.expand_as(average) / 2)
        bands = (0.3 + energy / scale[..., None]).log() / 2
        features = torch.cat([bands, torch.stack(others, -1)], -1).flatten(3)
        hidden = self.layers(self.embed[str(energy.shape[3])](features))
        odds = 3 * self.judge(hidden.mean((1, 2))).squeeze(1)
        return odds, self._predict(hidden, energy, scale, basis)

    def _predict(
        self, hidden: Tensor, energy: Tensor, scale: Tensor, basis: Basis
    ) -> BlockPrediction:
        c = energy.shape[3]
        out = self.heads[str(c)](hidden)
        gain, channel, common, pixel, energy_se = out.split([c * BANDS, c, 1, 3, 1], -1)
        gain = torch.sigmoid(2 * gain.unflatten(-1, (c, BANDS)) + 2)
        gain = F.pad(gain[..., 1:], (1, 0))
        local = scale * torch.exp(common.clamp(-12, 12))
        split = c * channel.softmax(-1)
        expected = (gain.square() * energy + (1 - gain) * local[..., None]) @ basis.share
        base, slope, tail = pixel.unbind(-1)
        pixel = torch.stack([base.tanh(), 4 * (slope / 2).tanh(), torch.sigmoid(2 * tail - 4)], -1)
        energy_se = local.detach() * torch.exp(energy_se.clamp(-8, 8) - 3)
        return BlockPrediction(gain, expected.mean(-1), local * split, pixel, energy_se[..., 0])


def sampling_variance(prediction: BlockPrediction, basis: Basis) -> Tensor:
    """Return the variance, (B,), of the realised noise energy about its posterior mean."""
    band = prediction.level.mean(-1)[..., None, None]
    unseen = (2 * band.square() * (1 - prediction.gain.square())) @ basis.share
    return unseen.mean((1, 2, 3)) / (64 * unseen[0].numel())


class IndependentNoise(NamedTuple):
    """The noise of (N, C, H, W) pictures, if it is independent."""

    variance: Tensor  # like the pictures
    energy: Tensor  # one channel for all
    energy_se: Tensor  # (N,): the standard error of the mean of `energy`
    tails: Tensor  # (N,): the share of the variance that follows the residual
    odds: Tensor  # (N,): the log odds that the noise is not independent after all


def _estimated(y: Tensor) -> IndependentNoise:
    net, basis = bundled.shared(BlockNet, "noise", y), Basis(y, y.shape[1])
    low = y.amin((1, 2, 3), keepdim=True)
    span = y.amax((1, 2, 3), keepdim=True) - low
    scaled = ((y - low) / span.clamp(min=tiny(y))).float()
    blocks = to_blocks(scaled)
    ends = limits(scaled).view(2, len(y), 1, 1, -1, 1).unbind() if y.shape[1] > 1 else (0, 1)
    odds, found = net(summarise(blocks, basis, ends), basis)
    weights = stein_weights(blocks, found.gain, found.level, found.pixel, basis)
    energy_se = (2 * mean(found.energy_se).square() + sampling_variance(found, basis)).sqrt()
    energy = found.energy.view(*found.energy.shape, 1, 1).expand(-1, -1, -1, -1, SIDE**2)
    unit = span.square()
    return IndependentNoise(
        unit * from_blocks(weights, *y.shape[2:]),
        unit * from_blocks(energy, *y.shape[2:]),
        unit.flatten() * energy_se,
        (mean(found.pixel.select(-1, 2) * found.energy) / mean(found.energy)).to(y.dtype),
        odds.to(y.dtype),
    )


def independent_noise(y: Tensor, grey: Tensor | None) -> IndependentNoise:
    """Run the network on one channel or three; `grey`, (N,), marks any whose three are copies."""
    if y.shape[1] == 1 or grey is None:
        return _estimated(y)
    first, contrast = _estimated(y.narrow(1, 0, 1)), y.var((2, 3), keepdim=True)
    gain = contrast / contrast.narrow(1, 0, 1).clamp(min=tiny(y))  # of each copy's variance
    first = first._replace(
        variance=first.variance * gain,
        energy=first.energy * gain.mean(1, keepdim=True),
        energy_se=first.energy_se * mean(gain),
    )
    pairs = zip(first, _estimated(y), strict=True)
    return IndependentNoise(*(one.where(per_item(grey, one), three) for one, three in pairs))
