"""The shift between two frames: whole pixels, which are undone, and the fraction that remains."""

from collections.abc import Sequence

import torch
from torch import Tensor

from wildtorch.frames.filters import detail, smoothed, unit
from wildtorch.tensors import inner, mean, over_channels, per_item, tiny

_COARSEST, _FINEST = 17, 3  # the band of the scene that is matched
_REACH = 4  # shifts go up to a side over this
_SURE = 1.5  # standard deviations, beyond those that the best of many shifts has by chance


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
    down, across = height // _REACH, width // _REACH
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
    sure = inner(first, change) > (_SURE + (2 * nearer.log1p()).sqrt()) * chance
    return shift * sure.unsqueeze(1)


def _slopes(x: Tensor) -> tuple[Tensor, ...]:
    return tuple(torch.gradient(x, dim=(2, 3)))


def _products(first: tuple[Tensor, ...], second: tuple[Tensor, ...], weight: Tensor) -> Tensor:
    """Return the scene's products of slopes, (B, 2, 2), to which unshared noise adds nothing."""
    table = torch.stack([inner(a * weight, b) for a in first for b in second], 1).view(-1, 2, 2)
    return (table + table.mT) / 2


def fraction(y: Tensor, twin: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
