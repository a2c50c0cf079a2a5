"""Measure how a second frame differs from the first: its shift, gain, offset and motion.

Images are (B, C, H, W). The filters weigh each pixel by whether both frames have data there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import (
    box_mean,
    inner,
    mean,
    median,
    norm,
    over_channels,
    per_item,
    quantiles,
    tiny,
)

_LEAST_SHARE = 1e-3
_FURTHEST = 4  # times the root mean square

_COARSEST, _FINEST = 17, 3  # the band of the scene that is matched
_SHIFT_REACH = 4  # shifts go up to a side over this
_SHIFT_SIGNIFICANCE = (
    1.5  # standard deviations, beyond those that the best of many shifts has by chance
)

_CELLS, _LARGEST_CELL = 16, 8
_ROUNDS = 4
_OUTLYING = 6  # median residuals
_CLEARLY_CLOSER = 2.0  # standard errors; a fit to noise alone gains less than one

_MOTION_CELL = 4
_WINDOWS = (3, 7)  # cells
_MOTION_SIGNIFICANCE = 5.0  # standard deviations
_LEAST_RATIO = 2.0
_OTHER_EXPOSURE = 0.8  # of the squared difference: what a gain and an offset may leave at most


def pooled(x: Tensor, weight: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Return the weighted means of square cells, and the weight of each."""
    total, share = (F.avg_pool2d(part, side, ceil_mode=True) for part in (x * weight, weight))
    return total / share.clamp(min=_LEAST_SHARE), share


def smoothed(x: Tensor, weight: Tensor, size: int) -> Tensor:
    """Return the weighted mean of each window."""
    total, share = (box_mean(part, size, (2, 3)) for part in (x * weight, weight))
    return total / share.clamp(min=_LEAST_SHARE)


def detail(x: Tensor, weight: Tensor, size: int) -> Tensor:
    """Keep what is finer than `size`, without stripes and with far outliers cut short."""
    fine = (x - smoothed(x, weight, size)) * weight
    for dim in (2, 3):
        share = weight.mean(dim, keepdim=True).clamp(min=_LEAST_SHARE)
        fine = fine - weight * fine.mean(dim, keepdim=True) / share
    reach = per_item(_FURTHEST * norm(fine), fine)
    return fine.clamp(-reach, reach)


def unit(x: Tensor) -> Tensor:
    """Scale each item to a mean square of 1."""
    return x / per_item(norm(x).clamp(min=tiny(x) ** 0.5), x)


def shifted(x: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Undo a `shift`, (B, 2); also mark, (B, 1, H, W), the pixels that came from inside."""
    inside = []
    for dim, own in zip((2, 3), shift.unbind(1), strict=True):
        side = x.shape[dim]
        places = torch.arange(side, device=x.device) + own.unsqueeze(1)
        places = places[:, None, :, None] if dim == 2 else places[:, None, None, :]
        x = x.gather(dim, (places % side).expand_as(x))
        inside.append((places >= 0) & (places < side))
    return x, inside[0] & inside[1]


def _band(x: Tensor, valid: Tensor) -> Tensor:
    weight = valid.to(x.dtype)
    return unit(weight * smoothed(detail(over_channels(x), weight, _COARSEST), weight, _FINEST))


def _peak(first: Tensor, second: Tensor) -> Tensor:
    height, width = first.shape[2:]
    spectrum = torch.fft.rfft2(second) * torch.fft.rfft2(first).conj()
    down, across = height // _SHIFT_REACH, width // _SHIFT_REACH
    match = torch.fft.irfft2(spectrum, (height, width)).roll((down, across), (2, 3))
    best = match[..., : 2 * down + 1, : 2 * across + 1].flatten(1).argmax(1)
    return torch.stack([best // (2 * across + 1) - down, best % (2 * across + 1) - across], 1)


def _power(x: Tensor) -> Tensor:
    return torch.fft.fft2(x, norm="ortho").abs().square()


def whole_shift(y: Tensor, y_valid: Tensor, twin: Tensor, twin_valid: Tensor) -> Tensor:
    """Return the rows and columns, (B, 2), by which the twin's scene lies further on.

    It is zero unless the match is better than noise alone would make it.
    """
    first, second = _band(y, y_valid), _band(twin, twin_valid)
    shift = _peak(first, second)
    matched = shifted(second, shift)[0]
    change = matched - second
    chance = (inner(_power(first - matched), _power(change)) / (2 * y.shape[2:].numel())).sqrt()
    nearer = torch.pi * shift.square().sum(1, dtype=y.dtype)
    significant = (
        inner(first, change) > (_SHIFT_SIGNIFICANCE + (2 * nearer.log1p()).sqrt()) * chance
    )
    # A few bright outliers can make that sum, but not the absolute differences.
    closer = mean((first - matched).abs()) < mean((first - second).abs())
    return shift * (significant & closer).unsqueeze(1)


def _slopes(x: Tensor) -> tuple[Tensor, ...]:
    return tuple(torch.gradient(x, dim=(2, 3)))


def _products(first: tuple[Tensor, ...], second: tuple[Tensor, ...], weight: Tensor) -> Tensor:
    """Return the scene's products of slopes, (B, 2, 2), to which unshared noise adds nothing."""
    table = torch.stack([inner(a * weight, b) for a in first for b in second], 1).view(-1, 2, 2)
    return (table + table.mT) / 2


def subpixel_shift(y: Tensor, twin: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit the shift that remains, (B, 2); also map its part of ``twin - y``, and its energy."""
    weight = valid.to(y.dtype)
    soft = [smoothed(x, weight, _FINEST) for x in (y, twin)]
    inside = (smoothed(weight, torch.ones_like(weight), _FINEST + 2) > 0.99).to(y.dtype)
    first, second = map(_slopes, soft)
    slopes = [(a + b) / 2 * inside for a, b in zip(first, second, strict=True)]
    scale = sum(mean(slope.square()) for slope in slopes) + tiny(y) ** 0.5
    pull = torch.stack([inner(soft[0] - soft[1], slope) for slope in slopes], 1) / scale[:, None]
    a, b, _, d = (_products(first, second, inside) / scale[:, None, None]).flatten(1).unbind(1)
    a, d = a.clamp(min=0) + 0.01, d.clamp(min=0) + 0.01  # a blank scene shows no shift
    b = b.clamp(-0.95 * (a * d).sqrt(), 0.95 * (a * d).sqrt())
    solved = torch.stack([d * pull[:, 0] - b * pull[:, 1], a * pull[:, 1] - b * pull[:, 0]], 1)
    shift = (solved / (a * d - b * b).unsqueeze(1)).clamp(-1, 1)

    def along(slopes: Sequence[Tensor]) -> Tensor:
        return per_item(shift[:, 0], y) * slopes[0] + per_item(shift[:, 1], y) * slopes[1]

    return shift, -along(slopes), over_channels(along(_slopes(y)) * along(_slopes(twin))) * inside


class _Line(NamedTuple):
    """Each is (B, C, 1), but the means, which have a leading axis for the two frames."""

    gain: Tensor
    means: Tensor
    misfit: Tensor  # the residual's share of the spread


def _line(first: Tensor, second: Tensor, share: Tensor) -> _Line:
    """Fit a ratio of spreads, since noise would flatten a regression; what moved loses weight."""
    cells, share = torch.stack([first, second]).flatten(3), share.flatten(2)
    weight, least = share, tiny(first)
    for _ in range(_ROUNDS):
        weight = weight / weight.sum(-1, keepdim=True).clamp(min=least)
        means = (cells * weight).sum(-1, keepdim=True)
        centred = cells - means
        spreads = (centred.square() * weight).sum(-1, keepdim=True).sqrt()
        varies = (spreads > 8 * torch.finfo(first.dtype).eps * means.abs()).all(0)
        gain = (spreads[1] / spreads[0]).where(varies, 1.0)
        off = (centred[1] - gain * centred[0]).abs()
        misfit = (off * weight).sum(-1, keepdim=True) / spreads[1].clamp(min=least)
        typical = median(off.masked_fill((share == 0) | (off == 0), torch.nan), -1, keepdim=True)
        reach = (_OUTLYING * typical.nan_to_num(0)).maximum(1e-3 * spreads[1]).clamp(min=least)
        weight = share / (1 + (off / reach).clamp(max=1e4).square()).square()
    return _Line(gain, means, misfit.where(varies, torch.inf))


def _cell_side(y: Tensor) -> int:
    """Return the side of the cells whose means are compared for brightness."""
    return max(2, min(_LARGEST_CELL, min(y.shape[2:]) // _CELLS))


def _brings_closer(
    first: Tensor, second: Tensor, share: Tensor, gain: Tensor, offset: Tensor
) -> Tensor:
    """Tell, (B, C, 1), if a line brings the cells of two frames closer than chance would.

    The squared distance from the line is divided by its gain, so that both frames count alike.
    """
    first, second, share = (x.flatten(2) for x in (first, second, share))
    closer = share * ((second - first).square() - (second - gain * first - offset).square() / gain)
    closer = closer / closer.abs().mean(-1, keepdim=True).clamp(min=tiny(closer))
    chance = closer.std(-1, keepdim=True) / closer.shape[-1] ** 0.5
    return closer.mean(-1, keepdim=True) > _CLEARLY_CLOSER * chance


def gain_and_offset(y: Tensor, twin: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Fit ``twin = gain * y + offset``, each (B, C); they are 1 and 0 unless the frames show more.

    The gain comes from the scale at which the frames agree best: the means of cells under fine
    noise, and their detail under stripes or blotches.
    """
    weight, side = valid.to(y.dtype), _cell_side(y)
    (first, share), (second, _) = (pooled(x, weight, side) for x in (y, twin))
    large = first, second, share
    whole = _line(*large)
    coarse = _line(detail(first, share, 5), detail(second, share, 5), share)
    (first, share), (second, _) = (pooled(x, weight, 2) for x in (y, twin))
    fine = _line(detail(first, share, 3), detail(second, share, 3), share)
    lines = whole, coarse, fine
    best = torch.cat([line.misfit for line in lines], -1).argmin(-1, keepdim=True)
    gain = torch.cat([line.gain for line in lines], -1).gather(-1, best)
    offset = whole.means[1] - gain * whole.means[0]
    real = _brings_closer(*large, gain, offset) | _brings_closer(first, second, share, gain, offset)
    return gain.where(real, 1.0).squeeze(-1), offset.where(real, 0.0).squeeze(-1)


def exposure(y: Tensor, reference: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Fit ``reference = gain * y + offset``, each (B, C), where the reference has little noise.

    That takes a regression of `y` on it, since the noise adds to the spread of `y` alone. A small
    difference, such as the bias of clipping, is a part of the error of `y`, and is left.
    """
    weight, side = valid.to(y.dtype), _cell_side(y)
    (first, share), (second, _) = (pooled(x, weight, side) for x in (y, reference))
    share = share / share.sum((2, 3), keepdim=True).clamp(min=tiny(y))

    def average(x: Tensor) -> Tensor:
        return (x * share).sum((2, 3), keepdim=True)

    own, given = first - average(first), second - average(second)
    slope = average(own * given) / average(given.square())
    slope = slope.where(slope.isfinite() & (slope > 0), 1.0)
    intercept = average(first) - slope * average(second)
    before, after = (
        inner((y - x).square(), weight) for x in (reference, slope * reference + intercept)
    )
    differs = (after < _OTHER_EXPOSURE * before).unsqueeze(1)
    gain, offset = (x.flatten(1) for x in (1 / slope, -intercept / slope))
    return gain.where(differs, 1.0), offset.where(differs, 0.0)


def _stands_out(energy: Tensor, known: Tensor) -> Tensor:
    """Compare with the picture's lower half; the cube root of an energy is nearly normal."""
    root = energy.pow(1 / 3)
    values = root.masked_fill(~known, torch.nan).flatten(1)
    low, middle = quantiles(values, (0.16, 0.5)).unbind(1)
    limit = (middle + _MOTION_SIGNIFICANCE * (middle - low)).maximum(
        _LEAST_RATIO ** (1 / 3) * middle
    )
    return root > per_item(limit, root)


def moving_regions(difference: Tensor, valid: Tensor) -> Tensor:
    """Mark what moved, (B, 1, H, W), from the difference of aligned frames.

    Noise may be stronger in one place than in another, but it is so at every scale. Motion adds to
    the coarse scales above all, so both their energy and their share of the difference must stand
    out.
    """
    weight = valid.to(difference.dtype)
    coarse, share = pooled(difference, weight, _MOTION_CELL)
    fine = over_channels(pooled(difference.square(), weight, _MOTION_CELL)[0] - coarse.square())
    for dim in (2, 3):  # stripes are noise
        offsets = median(coarse.masked_fill(share == 0, torch.nan), dim, keepdim=True)
        coarse = coarse - offsets.nan_to_num(0)
    coarse = over_channels(coarse.square()) * share
    known = (share > 0.5) & (fine > 0)
    marks = torch.zeros_like(known)
    for size in _WINDOWS:  # a wide window finds weak motion, and would only smear the strong
        share = share * ~marks
        energy, rest = (smoothed(x, share, size) for x in (coarse, fine.clamp(min=0)))
        ratio = energy / rest.clamp(min=tiny(rest))
        marks = marks | (_stands_out(energy, known) & _stands_out(ratio, known))
    grown = F.max_pool2d(marks.to(weight.dtype), 3, 1, 1)
    pixels = F.interpolate(grown, scale_factor=_MOTION_CELL)[
        ..., : valid.shape[2], : valid.shape[3]
    ]
    return (pixels > 0) & valid
