"""The pilot network: a blind denoiser that also says how wrong it is, and what the noise is like.

It is a U-Net over cells of 2, 4, 8 and 16 pixels, whose coarse layers also see the whole picture.
Every input is a ratio to the local fine detail, so results follow the data's scale and ignore their
offset. A grey picture goes in as three equal channels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wildtorch.noise.blocks import BANDS, SIDE, Basis
from wildtorch.noise.clipping import limits
from wildtorch.noise.spectrum import KNOTS, measured, opponent
from wildtorch.transfer import table

_WIDTHS = (32, 48, 64, 80)
_SPECTRA = 3 * BANDS + 18
_POOLED = 48
_POWERS = 3 * len(KNOTS) ** 2
_CONTRAST_WEIGHTS = (1.0,) * 3 + (1 / 2,) * 3 + (1 / 8,) * 3
# The scales and offsets that turn the last outputs into logarithms: of the odds of correlation, of
# a factor on the error map, and of the two parts of its standard error.
_LOG_UNITS = ((3.0, 0.25, 1.0, 1.0), (0.0, -1.5, -1.5, 3.0))
_TINY = 1e-10  # pictures come in with a spread of about 1


class Context(NamedTuple):
    """What the network is told besides the picture. A divergence probe leaves it as it is."""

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


class State(NamedTuple):
    """A denoised picture, and what `PilotNet.predict` needs to describe it."""

    residual: Tensor  # (B, 3, H, W): the picture minus the pilot
    fine: Tensor  # features, by cells of 2 pixels
    coarse: Tensor  # features, by blocks
    spectra: Tensor  # the plain description of each block
    log_unit: Tensor  # (B, 1, h, w): the local unit of variance, by blocks


class Prediction(NamedTuple):
    """What the network knows of the noise, and of its own error."""

    error: Tensor  # (B, 1, H, W): the pilot's expected squared error
    level: Tensor  # (B, 3, H, W): the variance of the law, but for its tails
    tail: Tensor  # (B, 1, H, W): the share of a pixel's squared residual that adds to its variance
    odds: Tensor  # (B,): the log odds that the noise is correlated at all
    spectrum: Tensor  # (B, 3, knots, knots): the noise's, if it is correlated
    log_error_se: Tensor  # (B,): the standard error of the log of the mean of `error`


def _smooth(x: Tensor, size: int) -> Tensor:
    reach = size // 2
    return F.avg_pool2d(F.pad(x, (reach,) * 4, mode="replicate"), size, 1)


def _enlarged(x: Tensor, factor: int) -> Tensor:
    return F.interpolate(x, scale_factor=factor, mode="bilinear")


def _cells(x: Tensor) -> Tensor:
    return F.pixel_unshuffle(x, 2).contiguous(memory_format=torch.channels_last)


def _compressed(x: Tensor) -> Tensor:
    """Keep small values as they are, and take about the square root of large ones."""
    return x * torch.addcmul(table((1.0,), x), x, x, value=0.25).rsqrt().sqrt()


def _overall(x: Tensor) -> Tensor:
    return x.mean((1, 2, 3), keepdim=True)


class _Pool(nn.Module):
    """Sum up the whole picture: a plain mean, and means that attend to telling places."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.split = nn.Conv2d(width, 72, 1)

    def forward(self, x: Tensor) -> Tensor:
        plain, scores, values = self.split(x).flatten(2).chunk(3, 1)
        return torch.cat([F.silu(plain).mean(2), (scores.softmax(2) * values).sum(2)], 1)


class _Block(nn.Module):
    """Two convolutions and a shortcut; if `whole`, the whole picture shifts the first."""

    def __init__(self, width: int, *, whole: bool = False) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        self.whole = nn.Sequential(_Pool(width), nn.Linear(_POOLED, width)) if whole else None

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.first(x)
        if self.whole is not None:
            hidden = hidden + self.whole(x).view(len(x), -1, 1, 1)
        return x + self.second(F.silu(hidden))


class PilotNet(nn.Module):
    """Takes pictures (B, 3, H, W) whose sides are multiples of `SIDE`."""

    def __init__(self) -> None:
        # The layers' names are the keys of the weights file, so they stay as they are.
        super().__init__()
        fine, middle, block, top = _WIDTHS
        self.survey = nn.Sequential(nn.Conv2d(_SPECTRA, block, 1), _Block(block, whole=True))
        self.advice = nn.Conv2d(block, fine, 1)
        self.head = nn.Conv2d(15, fine, 3, padding=1)
        self.down = nn.ModuleList(
            [
                _Block(fine),
                nn.Sequential(nn.Conv2d(fine, middle, 2, 2), _Block(middle)),
                nn.Conv2d(middle, block, 2, 2),
                _Block(block),
            ]
        )
        self.bottom = nn.Sequential(
            nn.Conv2d(block, top, 3, 2, 1),
            _Block(top, whole=True),
            _Block(top),
            nn.ConvTranspose2d(top, block, 2, 2),
        )
        self.up = nn.ModuleList(
            [
                _Block(block, whole=True),
                nn.ConvTranspose2d(block, middle, 2, 2),
                nn.Sequential(_Block(middle), nn.ConvTranspose2d(middle, fine, 2, 2)),
                _Block(fine),
            ]
        )
        self.out_pilot = nn.Conv2d(fine, 24, 1)

        self.detail = nn.Sequential(nn.Conv2d(fine, 16, 1), nn.SiLU())
        self.review = nn.Sequential(
            nn.Conv2d(block + 16 + 5 + _SPECTRA, 48, 1),
            _Block(48, whole=True),
            _Block(48, whole=True),
        )
        self.pool = _Pool(48)
        self.verdict = nn.Sequential(nn.Linear(_POOLED + _POWERS, 128), nn.SiLU())
        self.out_fine = nn.Conv2d(16, 4, 1)
        self.out_coarse = nn.Conv2d(48, 6, 1)
        self.out_whole = nn.Linear(128, _POWERS + 4)

    def _describe(
        self, planes: Tensor, means: Tensor, nearby: Tensor, on_limit: Tensor, context: Context
    ) -> tuple[Tensor, Tensor]:
        """Describe each block by its cosine spectrum; also return its log unit of variance."""
        blocks = planes.unfold(2, SIDE, SIDE).unfold(3, SIDE, SIDE).flatten(4)
        bands = Basis(planes, 1).energies(blocks - means.unsqueeze(4))
        energy = bands.narrow(4, 7, BANDS - 7).mean((1, 4)).unsqueeze(1)
        # A harmonic mean heeds the flattest blocks nearby, which show noise and not picture.
        energy = energy.add(_smooth(energy, 5), alpha=0.02).add_(_overall(energy), alpha=1e-4)
        unit = _smooth((energy + _TINY).reciprocal(), 5).reciprocal()
        log_unit, root = unit.log(), unit.rsqrt()
        centred = means - means.mean((2, 3), keepdim=True)
        contrasts = [
            means - nearby,
            means - _smooth(means, 9),
            opponent(means, inverse=True) - context.least,
        ]
        weights = table(_CONTRAST_WEIGHTS, root).view(-1, 1, 1)
        features = [
            (bands.permute(0, 1, 4, 2, 3).flatten(1, 2) / unit + 0.05).log() / 2,
            torch.asinh(torch.cat(contrasts, 1) * root * weights),
            centred * (_overall(centred.square()) + _overall(unit)).rsqrt(),
            F.avg_pool2d(on_limit, SIDE // 2, divisor_override=SIDE // 2),
            (log_unit - _overall(log_unit)) / 2,
            torch.cat([context.grey, context.hint], 1).expand(-1, -1, *unit.shape[2:]),
        ]
        return torch.cat(features, 1).contiguous(memory_format=torch.channels_last), log_unit

    def forward(self, y: Tensor, context: Context) -> State:
        """Denoise."""
        planes = opponent(y)
        means = F.avg_pool2d(planes, SIDE)
        nearby, on_limit = _smooth(means, 3), F.avg_pool2d(context.on_limit, 2)
        spectra, log_unit = self._describe(planes, means, nearby, on_limit, context)
        blocks = self.survey(spectra)
        detail = _cells(planes - _enlarged(nearby.lerp(means, 0.5), SIDE))
        unit = _enlarged(log_unit / 2, SIDE // 2).exp()
        cells = torch.cat([_compressed(detail / (1.5 * unit)), on_limit], 1)
        cells = self.head(cells.contiguous(memory_format=torch.channels_last))

        fine = self.down[0](cells + F.interpolate(self.advice(blocks), scale_factor=SIDE // 2))
        middle = self.down[1](fine)
        coarse = self.down[3](self.down[2](middle) + blocks)
        below = self.bottom(coarse).narrow(2, 0, coarse.shape[2]).narrow(3, 0, coarse.shape[3])
        coarse = self.up[0](coarse + below)
        fine = self.up[3](fine + self.up[2](middle + self.up[1](coarse)))

        shift, share = self.out_pilot(fine).chunk(2, 1)
        residual = opponent(
            F.pixel_shuffle((unit * shift).addcmul(share.sigmoid(), detail), 2), inverse=True
        )
        return State(_greyed(residual, context), fine, coarse, spectra, log_unit)

    def predict(self, state: State, context: Context) -> Prediction:
        """Predict the pilot's error, and describe the noise with the help of its residual."""
        residual, log_unit = state.residual.detach(), state.log_unit
        square = residual.square()
        removed = F.avg_pool2d(square, SIDE).add(log_unit.exp(), alpha=0.01).log()
        detail = self.detail(state.fine)
        usual = _overall(removed)
        features = [
            state.coarse,
            F.avg_pool2d(detail, SIDE // 2),
            removed - log_unit,
            removed.mean(1, keepdim=True) - usual,
            (log_unit - usual) / 2,
            state.spectra,
        ]
        review = self.review(torch.cat(features, 1).contiguous(memory_format=torch.channels_last))
        maps, even, tail = self.out_coarse(review).split([4, 1, 1], 1)
        maps = maps + log_unit.lerp(usual, even.sigmoid())
        maps = _enlarged(maps, SIDE // 2) + self.out_fine(detail)
        error, level = _enlarged(maps.clamp(-40, 20).exp(), 2).split([1, 3], 1)
        level, tail = _greyed(level, context), _enlarged(torch.sigmoid(2 * tail - 4), SIDE)

        # By Bayes, the noise's spectrum is the residual's plus that of the pilot's error.
        variance = level.addcmul(tail, square).detach()
        seen = measured(opponent(residual * variance.rsqrt()))
        summary = torch.cat([self.pool(review), (seen.flatten(1) + 0.02).log() / 2], 1)
        unseen, rest = self.out_whole(self.verdict(summary)).split([_POWERS, 4], 1)
        scales, offsets = table(_LOG_UNITS, rest).unbind()
        logs = offsets.addcmul(scales, rest)
        correction, systematic, chance = logs.narrow(1, 1, 3).exp().unbind(1)
        unseen = (2 * unseen - 1).clamp(-12, 8).exp().view_as(seen)
        return Prediction(
            error=error * correction.view(-1, 1, 1, 1),
            level=level,
            tail=tail,
            odds=logs.select(1, 0),
            spectrum=seen + unseen,
            log_error_se=systematic.hypot(chance / math.sqrt(residual.shape[2:].numel())),
        )


def _greyed(x: Tensor, context: Context) -> Tensor:
    """Make the channels of a grey picture equal."""
    return x.lerp(x.mean(1, keepdim=True), context.grey)
