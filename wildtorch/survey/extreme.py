"""Pixels far outside a picture's range: hot pixels, burnt-in text, stars, no-data fills."""

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import central, off_median, per_item, quantiles, thinned

_BULK = 0.05  # the share of the values at either end that may be extreme
_BLOCK = 16  # whatever fills half of such a block is scene, however bright
_FRINGE, _FAR, _PLAINLY_FAR = 0.25, 2, 4  # times the range
_LEAST_BLOCK_SHARE = 0.5
# Heavy-tailed noise throws pixels far too, but to both sides and with many lesser ones before.
_RANK, _BEYOND_OTHER_SIDE, _BEYOND_ANY_NOISE = 10, 10, 400


def _usual_range(y: Tensor) -> tuple[Tensor, Tensor]:
    low, high = quantiles(thinned(y).flatten(1), (_BULK, 1 - _BULK)).unbind(1)
    blocks = y.unfold(2, _BLOCK, _BLOCK).unfold(3, _BLOCK, _BLOCK)[..., ::3, ::3].flatten(4)
    filled = blocks.isnan().sum(4) <= _LEAST_BLOCK_SHARE * blocks.shape[4]
    medians = blocks.nanmedian(4).values.where(filled, per_item(low, filled)).flatten(1)
    return low.minimum(medians.amin(1)), high.maximum(medians.amax(1))


def _reach_of_noise(y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the typical jump, (B,), and how far noise may throw a pixel down and up, (B, 2)."""
    off = off_median(central(y)).flatten(1).nan_to_num_(0)
    typical = off.abs().masked_fill_(off == 0, torch.nan).nanmedian(1).values.nan_to_num(0)
    opposite = torch.stack([off, -off], 1).topk(_RANK, 2).values.amin(2)
    return typical, (_BEYOND_OTHER_SIDE * opposite).minimum(_BEYOND_ANY_NOISE * typical[:, None])


def extreme_pixels(y: Tensor, scene: Tensor) -> Tensor:
    """Mark them, (B, 1, H, W). `scene` is `y` with NaN for all that must not set the range."""
    low, high = _usual_range(scene)
    typical, reach = _reach_of_noise(scene)
    span = (high - low).maximum(typical)
    excess = torch.cat([per_item(low, y) - y.amin(1, True), y.amax(1, True) - per_item(high, y)], 1)
    furthest = excess.nan_to_num_(0).amax((2, 3))
    plain = (furthest > reach.maximum(_PLAINLY_FAR * span[:, None])) & (span[:, None] > 0)
    excess = excess.masked_fill_(~plain[:, :, None, None], 0).amax(1, True) / per_item(span, y)
    far = F.max_pool2d((excess > _FAR).to(y.dtype), 3, 1, 1) > 0
    return far & (excess > _FRINGE)
