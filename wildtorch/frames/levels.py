"""The gain and offset between two frames."""

from typing import NamedTuple

import torch
from torch import Tensor

from wildtorch.frames.filters import detail, pooled
from wildtorch.tensors import median, tiny

_CELLS, _LARGEST_CELL = 16, 8
_ROUNDS = 4
_REACH = 6  # median residuals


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
        reach = (_REACH * typical.nan_to_num(0)).maximum(1e-3 * spreads[1]).clamp(min=least)
        weight = share / (1 + (off / reach).clamp(max=1e4).square()).square()
    return _Line(gain, means, misfit.where(varies, torch.inf))


def levels(y: Tensor, twin: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Fit ``twin = gain * y + offset``, each (B, C).

    The gain comes from the scale at which the frames agree best: the means of cells under fine
    noise, and their detail under stripes or blotches.
    """
    weight, side = valid.to(y.dtype), max(2, min(_LARGEST_CELL, min(y.shape[2:]) // _CELLS))
    (first, share), (second, _) = (pooled(x, weight, side) for x in (y, twin))
    whole = _line(first, second, share)
    coarse = _line(detail(first, share, 5), detail(second, share, 5), share)
    (first, share), (second, _) = (pooled(x, weight, 2) for x in (y, twin))
    fine = _line(detail(first, share, 3), detail(second, share, 3), share)
    lines = whole, coarse, fine
    best = torch.cat([line.misfit for line in lines], -1).argmin(-1, keepdim=True)
    gain = torch.cat([line.gain for line in lines], -1).gather(-1, best)
    return gain.squeeze(-1), (whole.means[1] - gain * whole.means[0]).squeeze(-1)
