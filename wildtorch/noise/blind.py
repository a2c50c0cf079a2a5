"""The noise of images, read from the images alone.

Two networks read it. The block network is the more exact where the noise is independent, and blind
to much of it otherwise; the pilot sees it at every scale. They are weighed by the degree of
correlation, and by their own doubts.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from wildtorch import calibration
from wildtorch.findings import Finding
from wildtorch.noise.artefacts import artefacts
from wildtorch.noise.clipping import BIAS_DOUBT, HEAVILY_CLIPPED, clipped_share, clipping
from wildtorch.noise.description import Noise
from wildtorch.noise.independent import read_independent
from wildtorch.noise.outliers import outliers_of
from wildtorch.noise.pictures import as_pictures, by_chunks, tiles, with_room
from wildtorch.noise.pilot import View
from wildtorch.noise.spectrum import KNOTS
from wildtorch.tensors import between, mean, over_channels, per_item, tiny

_TAIL_SLACK = 10  # how many times less sure an optimism is where the variance is all tails


class _Maps(NamedTuple):
    """What is found at each pixel."""

    pilot: Tensor
    bias: Tensor
    variance: Tensor
    energy: Tensor  # one channel for all
    error: Tensor  # the pilot's; one channel for all


class _Means(NamedTuple):
    """What is found of each picture, as means over its pixels, so that tiles add up."""

    clipped: Tensor  # the share of the pixels
    clipping: Tensor  # the squared bias
    outliers: Tensor  # their square
    doubt: Tensor
    energy: Tensor  # it weighs the rest, so that areas without noise have no say
    tails: Tensor
    correlation: Tensor
    share: Tensor  # of the energy that is the pilot's
    spectrum: Tensor


def _read_tile(correlated: bool | None, copies: bool, y: Tensor) -> tuple[Tensor, ...]:
    """Return the `_Maps`, and then the `_Means`."""
    view = View(y, correlated)
    residual, broad = view.read()
    outliers = outliers_of(y, residual, broad)
    fine = read_independent(y - outliers, view.grey if copies else None)
    degree = (broad.odds + fine.odds).sigmoid()
    degree = degree if correlated is None else torch.full_like(degree, correlated)

    variance = fine.variance.lerp(broad.level + broad.tail * residual.square(), per_item(degree, y))
    variance = variance.masked_fill(outliers != 0, 0)
    shift, clipped = clipping(y, variance, view.limits)
    bias = outliers + shift
    # By Bayes, the expected square of the noise is that of the residual plus the pilot's error.
    energy = over_channels((residual - bias).square()) + broad.error
    broad_doubt = broad.doubt * mean(broad.error)
    both = fine.doubt.hypot(broad_doubt).clamp(min=tiny(y))
    # The two errors are partly the same, so the surer reading gets more than its inverse variance.
    share = degree + (1 - degree) * (fine.doubt / both) ** 4
    energy, doubt = (
        fine.energy.lerp(energy, per_item(share, y)),
        fine.doubt.lerp(broad_doubt, share),
    )

    total, tails = mean(energy), (1 - degree) * fine.tails
    weighed = (per_item(total, x) * x for x in (tails, degree, share, broad.spectrum))
    means = clipped_share(clipped), mean(shift.square()), mean(outliers.square()), doubt, total
    return *_Maps(y - residual, bias, variance, energy, broad.error), *_Means(*means, *weighed)


def _read(
    pictures: Tensor, correlated: bool | None, copies: bool, core: int
) -> tuple[_Maps, _Means, int]:
    def read(window: Tensor) -> tuple[_Maps, _Means]:
        found = by_chunks(partial(_read_tile, correlated, copies), window)
        return _Maps(*found[: len(_Maps._fields)]), _Means(*found[len(_Maps._fields) :])

    if len(cover := tiles(pictures, core)) == 1:
        return *read(pictures), core
    count, channels, height, width = pictures.shape
    maps = _Maps(*(pictures.new_empty(count, c, height, width) for c in (*[channels] * 3, 1, 1)))
    shapes = [()] * (len(_Means._fields) - 1) + [(channels, len(KNOTS), len(KNOTS))]
    means = _Means(*(pictures.new_zeros(count, *shape) for shape in shapes))
    for tile in cover:
        own_maps, own_means = read(tile.window(pictures))
        for whole, part in zip(maps, own_maps, strict=True):
            tile.core(whole).copy_(tile.trimmed(part))
        for whole, part in zip(means, own_means, strict=True):
            whole.add_(part, alpha=tile.area / (height * width))
    return maps, means, core


def blind_noise(y: Tensor, correlated: bool | None, *, copies: bool = True) -> Noise:
    """Describe the noise of each image or volume; `correlated` settles what is else a degree.

    `copies` is False if no picture is a grey one in three channels, which saves reading it as one.
    """
    pictures = as_pictures(y)
    maps, by_picture, core = with_room(partial(_read, pictures, correlated, copies))
    # Both have the same mean in expectation, and the energy is known much better.
    scale = mean(maps.energy) / mean(maps.variance).clamp(min=tiny(y))
    maps.variance.mul_(per_item(scale, maps.variance))
    spectrum = by_picture.spectrum / by_picture.energy.view(-1, 1, 1, 1).clamp(min=tiny(y))

    pilot, bias, variance = (x.reshape(y.shape) for x in maps[:3])
    energy, error = (over_channels(x.reshape(len(y), -1, *y.shape[2:])) for x in maps[3:])
    means = by_picture
    if len(pictures) > len(y):
        means = _Means(*(mean(x.reshape(len(y), -1)) for x in by_picture))
    weighed = (means.tails, means.correlation, means.share)
    tails, correlation, share = (torch.stack(weighed) / means.energy.clamp(min=tiny(y))).unbind()
    mean_square = mean(energy) + means.clipping + means.outliers
    doubt = between(calibration.DOUBT, correlation) * means.doubt
    found = artefacts(pictures, maps.pilot, maps.variance)
    findings = {finding: holds.view(len(y), -1).any(1) for finding, holds in found.items()}
    return Noise(
        variance=variance,
        energy=energy,
        mean_square=mean_square,
        doubt=doubt.hypot(BIAS_DOUBT * means.clipping),
        slack=between(calibration.SLACK, correlation) * (1 + _TAIL_SLACK * tails),
        correlation=correlation,
        tails=tails,
        outlying=means.outliers / mean_square.clamp(min=tiny(y)),
        clipped=means.clipped,
        anchored=share,
        error_share=mean(error) / mean_square.clamp(min=tiny(y)),
        findings=findings | {Finding.CLIPPED: means.clipped > HEAVILY_CLIPPED},
        bias=bias,
        spectrum=spectrum.reshape(len(y), -1, len(KNOTS), len(KNOTS)),
        pilot=pilot,
        pilot_error=error,
        core=core,
    )
