"""Pixels far outside a picture's range: hot pixels, burnt-in text, stars, no-data fills."""

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import central, median, off_median, per_item, quantiles, thinned

_BULK = 0.05  # the share of the values at either end that may be extreme
_BLOCK = 16  # whatever fills half of such a block is scene, however bright
_LEAST_BLOCK_SHARE = 0.5
_FRINGE, _APART, _FAR, _PLAINLY_FAR = 0.25, 0.6, 2, 4  # times the range
_LEAST_RANGE = 6  # typical jumps; low counts have hardly any range
_MOSTLY, _SEVERAL, _ONE_SIDED = 0.7, 4, 3
# Heavy-tailed noise throws pixels far too, but to both sides and with many lesser ones before.
_RANK, _BEYOND_OTHER_SIDE = 10, 10
_LIGHT_TAILS, _BEYOND_ANY_NOISE = 120, 400  # reaches, in typical jumps


def _usual_range(y: Tensor) -> tuple[Tensor, Tensor]:
    low, high = quantiles(thinned(y).flatten(1), (_BULK, 1 - _BULK)).unbind(1)
    blocks = y.unfold(2, _BLOCK, _BLOCK).unfold(3, _BLOCK, _BLOCK)[..., ::3, ::3].flatten(4)
    filled = blocks.isnan().sum(4) <= _LEAST_BLOCK_SHARE * blocks.shape[4]
    medians = median(blocks, 4).where(filled, per_item(low, filled)).flatten(1)
    return low.minimum(medians.amin(1)), high.maximum(medians.amax(1))


def _reach_of_noise(y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the typical jump, (B,), and how far noise may throw a pixel down and up, (B, 2)."""
    off = off_median(central(y)).flatten(1).nan_to_num_(0)
    typical = median(off.abs().masked_fill_(off == 0, torch.nan), 1).nan_to_num(0)
    opposite = torch.stack([off, -off], 1).topk(_RANK, 2).values.amin(2)
    return typical, (_BEYOND_OTHER_SIDE * opposite).minimum(_BEYOND_ANY_NOISE * typical[:, None])


def _neighbours(marks: Tensor) -> Tensor:
    """Count the marks in each 3x3 window."""
    x = F.pad(marks.to(torch.uint8), (1, 1, 1, 1))
    for dim in (2, 3):
        before, here, after = (x.narrow(dim, start, x.shape[dim] - 2) for start in range(3))
        x = (before + here).add_(after)
    return x


def _apart(excess: Tensor, furthest: Tensor, no_noise: Tensor) -> Tensor:
    """Tell, (B, 2), if a gap parts the furthest pixels from the others.

    Several of one value are neither scene nor noise. Lone ones are no scene, and count if
    `no_noise` says that the noise's tails do not reach them.
    """
    share = excess / furthest[:, :, None, None]
    beyond = share > 0.5
    marks = beyond, share > 1 / 3, beyond & (_neighbours(beyond) == 1), share == 1
    count, before, lone, piled = (x.sum((2, 3), dtype=torch.float32) for x in marks)
    several = (count >= _SEVERAL) & (_MOSTLY * before < count)
    one_sided = (furthest > _ONE_SIDED * furthest.flip(1)) & (before < 2 * count)
    alone = (several | one_sided) & (lone > _MOSTLY * count) & no_noise
    return alone | (several & (piled > _MOSTLY * count))


def extreme_pixels(y: Tensor, scene: Tensor) -> Tensor:
    """Mark them, (B, 1, H, W). `scene` is `y` with NaN for all that must not set the range."""
    low, high = _usual_range(scene)
    typical, reach = _reach_of_noise(scene)
    span = (high - low).maximum(_LEAST_RANGE * typical)[:, None]
    excess = torch.cat([per_item(low, y) - y.amin(1, True), y.amax(1, True) - per_item(high, y)], 1)
    furthest = excess.nan_to_num_(0).amax((2, 3))
    plain = furthest > reach.maximum(_PLAINLY_FAR * span)
    no_noise = (furthest > reach) | (reach < _LIGHT_TAILS * typical[:, None])
    apart = _apart(excess, furthest, no_noise) & (furthest > _APART * span)
    limit = (furthest / 2).minimum(_FAR * span).where((plain | apart) & (span > 0), torch.inf)
    far = excess > limit[:, :, None, None]
    fringe = excess > _FRINGE * span[:, :, None, None]
    return (fringe & (_neighbours(far) > 0)).any(1, keepdim=True)
