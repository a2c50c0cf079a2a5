"""The noise of images, estimated from the images alone by two networks.

The block network is the more exact where the noise is independent, and misses much of it
otherwise; the pilot network sees it at every scale. They are weighed by the probability of
correlation, and by the standard errors that they predict for themselves.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.findings import Finding
from wildtorch.memory import first_that_fits
from wildtorch.noise.artefacts import artefacts
from wildtorch.noise.block_network import independent_noise
from wildtorch.noise.clipping import clipped_share, clipping
from wildtorch.noise.description import Noise
from wildtorch.noise.pilot import (
    TILE_SIDES,
    Hints,
    Normalised,
    as_pictures,
    by_chunks,
    network_tiles,
)
from wildtorch.noise.pilot_network import Prediction
from wildtorch.noise.spectrum import KNOTS
from wildtorch.tensors import between, box_mean, mean, off_median, over_channels, per_item, tiny
from wildtorch.transfer import table

_WINDOW = 9
_STANDS_OUT = 5.0  # mean absolute deviations from the median, which texture raises
_DEVIATIONS = (5.0, 3.0)  # of the pilot's residual: under light or skewed tails, and heavy ones
_TELLING, _HEAVY = 4.0, 5e-4  # tails are heavy if that share lies so far out on either side
_FAR = 3.5  # standard deviations: an outlier, by the pilot alone


@dataclass(frozen=True, kw_only=True)
class ImageNoise(Noise):
    """Noise of any correlation, with a pilot ``m`` that denoises `y` and knows its own error."""

    MAPS: ClassVar[tuple[str, ...]] = (*Noise.MAPS, "pilot", "pilot_error")

    bias: Tensor
    pilot: Tensor
    pilot_error: Tensor  # the map V of the expected (m - x)^2
    pilot_weight: Tensor  # (B,): how far `energy` is the pilot's (y - m)^2 + V
    error_share: Tensor  # (B,): the mean of V over `mean_square`
    spectrum: Tensor  # (B, planes, knots, knots): the noise's, if it is correlated
    optimism_ratio: Tensor | None = None  # (B,): the pilot's optimism over V, once it is probed
    # How the law departs from a white Gaussian one; each is (B,), from 0 to 1.
    correlation: Tensor  # the probability that it is correlated in space or colour
    tails: Tensor  # the share of the variance that follows each entry's own residual
    outlying: Tensor  # the share of `mean_square` that far outliers hold
    clipped: Tensor  # the share of the entries that lie on a limit
    # How the networks were run, which a probe of the pilot must repeat.
    hints: Hints = Hints()  # noqa: RUF009
    tile_side: int = TILE_SIDES[0]

    def without_noise_at(self, marks: Tensor, y: Tensor) -> Self:
        """Give the marked pixels no noise, so that their truth and their pilot are `y`."""
        return replace(super().without_noise_at(marks, y), pilot=y.where(marks, self.pilot))


class _Maps(NamedTuple):
    """What is found at each pixel."""

    pilot: Tensor
    bias: Tensor
    variance: Tensor
    energy: Tensor  # one channel for all
    pilot_error: Tensor  # one channel for all


class _Means(NamedTuple):
    """What is found of each picture, as means over its pixels, so that tiles add up."""

    clipped: Tensor
    clipping_energy: Tensor  # the square of the bias that clipping leaves
    outlier_energy: Tensor
    energy_se: Tensor
    energy: Tensor  # the rest are multiplied by it, so that areas without noise have no say
    tails: Tensor
    correlation: Tensor
    pilot_weight: Tensor
    spectrum: Tensor


def _outliers(y: Tensor, residual: Tensor, predicted: Prediction) -> Tensor:
    """Return how far each outlier stands from its neighbours, and 0 elsewhere.

    Stein's identity weighs the slope at the data, which says little of how much of a far outlier
    survives. So an outlier is taken as known. The pilot must take it for noise, but its residual
    would not do for the size, since it keeps a part of every outlier.
    """
    off, far = off_median(y), residual.abs() / (predicted.level + predicted.error).sqrt()
    off *= off.abs() > _STANDS_OUT * box_mean(off.abs(), _WINDOW, (-2, -1))
    above, below = (mean(((far > _TELLING) & side).to(y.dtype)) for side in (off > 0, off < 0))
    heavy = (above.minimum(below) / _HEAVY).clamp(max=1)
    return off * (far > per_item(between(_DEVIATIONS, heavy), y))


def _of_one_tile(hints: Hints, y: Tensor) -> tuple[Tensor, ...]:
    """Return the `_Maps`, and then the `_Means`."""
    normalised = Normalised(y, hints)
    residual, broad = normalised.predict()
    outliers = _outliers(y, residual, broad)
    fine = independent_noise(y - outliers, normalised.grey if hints.copies else None)
    correlation = (broad.odds + fine.odds).sigmoid()
    if hints.correlated is not None:
        correlation = torch.full_like(correlation, hints.correlated)

    broad_variance = broad.level + broad.tail * residual.square()
    variance = fine.variance.lerp(broad_variance, per_item(correlation, y))
    variance = variance.masked_fill(outliers != 0, 0)
    shift, clipped = clipping(y, variance, normalised.limits)
    bias = outliers + shift

    # By Bayes, the expected square of the noise is that of the residual plus the pilot's error.
    broad_energy = over_channels((residual - bias).square()) + broad.error
    broad_se = broad.log_error_se * mean(broad.error)
    # The two errors are partly the same, so the surer network gets more than its inverse variance.
    both = fine.energy_se.hypot(broad_se).clamp(min=tiny(y))
    weight = correlation + (1 - correlation) * (fine.energy_se / both) ** 4
    energy = fine.energy.lerp(broad_energy, per_item(weight, y))

    total, tails = mean(energy), (1 - correlation) * fine.tails
    means = _Means(
        clipped_share(clipped),
        mean(shift.square()),
        mean(outliers.square()),
        fine.energy_se.lerp(broad_se, weight),
        total,
        *(per_item(total, x) * x for x in (tails, correlation, weight, broad.spectrum)),
    )
    return *_Maps(y - residual, bias, variance, energy, broad.error), *means


def _of_pictures(pictures: Tensor, hints: Hints, tile_side: int) -> tuple[_Maps, _Means]:
    def of_window(window: Tensor) -> tuple[_Maps, _Means]:
        found = by_chunks(partial(_of_one_tile, hints), window)
        return _Maps(*found[: len(_Maps._fields)]), _Means(*found[len(_Maps._fields) :])

    if len(cover := network_tiles(pictures, tile_side)) == 1:
        return of_window(pictures)
    count, channels, height, width = pictures.shape
    maps = _Maps(*(pictures.new_empty(count, c, height, width) for c in (*[channels] * 3, 1, 1)))
    shapes = [()] * (len(_Means._fields) - 1) + [(channels, len(KNOTS), len(KNOTS))]
    means = _Means(*(pictures.new_zeros(count, *shape) for shape in shapes))
    for tile in cover:
        own_maps, own_means = of_window(tile.window(pictures))
        for whole, part in zip(maps, own_maps, strict=True):
            tile.core(whole).copy_(tile.trimmed(part))
        for whole, part in zip(means, own_means, strict=True):
            whole.add_(part, alpha=tile.area / (height * width))
    return maps, means


def _one_channel(x: Tensor, y: Tensor) -> Tensor:
    """Turn a map of `as_pictures(y)` into one of `y`."""
    return over_channels(x.reshape(len(y), -1, *y.shape[2:]))


def _by_item(x: Tensor, y: Tensor) -> Tensor:
    """Average figures of `as_pictures(y)` over each item's pictures."""
    return x if len(x) == len(y) else mean(x.reshape(len(y), -1))


def blind_noise(y: Tensor, correlated: bool | None, *, copies: bool = True) -> ImageNoise:
    """Estimate the noise of each image or volume; the options are those of `Hints`."""
    pictures, hints = as_pictures(y), Hints(correlated, copies)
    work = partial(_of_pictures, pictures, hints)
    estimated, tile_side = first_that_fits(work, TILE_SIDES)
    maps, by_picture = estimated
    # Both have the same mean in expectation, and the energy is known much better.
    scale = mean(maps.energy) / mean(maps.variance).clamp(min=tiny(y))
    maps.variance.mul_(per_item(scale, maps.variance))
    spectrum = by_picture.spectrum / by_picture.energy.view(-1, 1, 1, 1).clamp(min=tiny(y))
    energy, pilot_error = _one_channel(maps.energy, y), _one_channel(maps.pilot_error, y)

    means = _Means(*(_by_item(x, y) for x in by_picture))
    weighed = torch.stack([means.tails, means.correlation, means.pilot_weight])
    tails, correlation, pilot_weight = (weighed / means.energy.clamp(min=tiny(y))).unbind()
    mean_square = mean(energy) + means.clipping_energy + means.outlier_energy
    divisor = mean_square.clamp(min=tiny(y))
    energy_se = between(constants.ENERGY_SE_FACTOR, correlation) * means.energy_se
    variance_se = between(constants.VARIANCE_SE, correlation)
    found = artefacts(pictures, maps.pilot, maps.variance)
    findings = {finding: holds.view(len(y), -1).any(1) for finding, holds in found.items()}
    return ImageNoise(
        variance=maps.variance.reshape(y.shape),
        energy=energy,
        mean_square=mean_square,
        energy_se=energy_se.hypot(constants.CLIPPING_BIAS_SE * means.clipping_energy),
        variance_se=variance_se * (1 + constants.HEAVY_TAIL_FACTOR * tails),
        findings=findings | {Finding.CLIPPED: means.clipped > constants.HEAVILY_CLIPPED},
        bias=maps.bias.reshape(y.shape),
        pilot=maps.pilot.reshape(y.shape),
        pilot_error=pilot_error,
        pilot_weight=pilot_weight,
        error_share=mean(pilot_error) / divisor,
        spectrum=spectrum.reshape(len(y), -1, len(KNOTS), len(KNOTS)),
        correlation=correlation,
        tails=tails,
        outlying=means.outlier_energy / divisor,
        clipped=means.clipped,
        hints=hints,
        tile_side=tile_side,
    )


def pilot_only_noise(y: Tensor, correlated: bool | None, *, level_given: bool) -> ImageNoise:
    """Estimate the noise for a training step: with a third of the operations, and no branch.

    What this leaves out makes the noise energy more exact, which is only a constant in a loss.
    Its standard error and the shares of tails and clipping serve only against a `level_given`.
    """
    pictures = as_pictures(y)
    normalised = Normalised(pictures, Hints(correlated))
    residual, found = normalised.predict()
    square = residual.square()
    in_tails, far = found.tail * square, square > _FAR**2 * (found.level + found.error)
    variance = (found.level + in_tails).masked_fill_(far, 0)
    shift, clipped = clipping(pictures, variance, normalised.limits)
    bias = shift.addcmul_(residual, far)  # an outlier is taken as known
    energy = over_channels((residual - bias).square()) + found.error
    total, level = mean(energy), mean(variance).clamp(min=tiny(y))
    correlation = found.odds.sigmoid() if correlated is None else torch.full_like(total, correlated)
    zero, one = (x.expand(len(y)) for x in table((0.0, 1.0), y).unbind())
    noise = ImageNoise(
        variance=(variance * per_item(total / level, variance)).reshape(y.shape),
        energy=_one_channel(energy, y),
        mean_square=_by_item(total, y),
        energy_se=zero,
        variance_se=zero,
        bias=bias.reshape(y.shape),
        pilot=y - residual.reshape(y.shape),
        pilot_error=_one_channel(found.error, y),
        pilot_weight=one,
        error_share=zero,
        spectrum=found.spectrum.reshape(len(y), -1, *found.spectrum.shape[2:]),
        correlation=_by_item(correlation, y),
        tails=zero,
        outlying=zero,
        clipped=zero,
    )
    if not level_given:
        return noise
    return replace(
        noise,
        energy_se=_by_item(found.log_error_se * mean(found.error), y),
        tails=_by_item(mean(in_tails) / level, y),
        clipped=_by_item(clipped_share(clipped), y),
    )
