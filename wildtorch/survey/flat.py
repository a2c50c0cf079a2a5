"""Areas without noise: borders, backgrounds, blown highlights and drawings.

Noise makes neighbours differ, so a constant window shows its absence. Not so where values are
coarse, as in low counts or a smooth JPEG: there ties are common all around, and only a wide window
is evidence.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.tensors import per_item

_SMALL, _WIDE = 2, 4  # a window of 2^n + 1 pixels a side
_COARSE = 0.4  # the share of ties around the flat areas from which they may be chance
_DRAWN_FLAT, _DRAWN_TIES = 0.15, 0.25  # the least shares: of all pixels, and of the others
_DRAWN_LONE, _DRAWN_STEP = 0.03, 0.04  # of the steps; of the largest step
_THIN, _THIN_TIES = 0.6, 0.08  # thin strokes need fewer ties
_BLOCK = 32


def _equal(a: Tensor, b: Tensor) -> Tensor:
    return (a == b).all(1, keepdim=True)


def _pairs(x: Tensor, dim: int, apart: int = 1) -> tuple[Tensor, Tensor]:
    length = x.shape[dim] - apart
    return x.narrow(dim, 0, length), x.narrow(dim, apart, length)


def _shrunk(x: Tensor, doublings: int) -> Tensor:
    """Mark each window of ``2^doublings`` a side that is all true."""
    for power in range(doublings):
        for dim in (2, 3):
            x = torch.logical_and(*_pairs(x, dim, 2**power))
    return x


def _grown(x: Tensor, doublings: int) -> Tensor:
    """Mark all that the windows of ``2^doublings + 1`` a side cover."""
    for reach in (1, *(2**power for power in range(doublings))):
        x = F.pad(x, (reach, 0)) | F.pad(x, (0, reach))
        x = F.pad(x, (0, 0, reach, 0)) | F.pad(x, (0, 0, 0, reach))
    return x


def _near(x: Tensor, reach: int) -> Tensor:
    """Mark all within `reach` pixels, a power of 2, of a mark."""
    return _grown(x, reach.bit_length())[:, :, reach:-reach, reach:-reach]


def _share(marked: Tensor, among: Tensor) -> Tensor:
    both, all_ = (x.flatten(1).sum(1, dtype=torch.float32) for x in (marked & among, among))
    return both / all_.clamp(min=1)


class _Ties(NamedTuple):
    """Where neighbours are equal in every channel."""

    across: Tensor
    down: Tensor
    cells: Tensor  # of 2x2

    @classmethod
    def of(cls, y: Tensor) -> "_Ties":
        across, down = _equal(*_pairs(y, 3)), _equal(*_pairs(y, 2))
        return cls(across, down, torch.logical_and(*_pairs(across, 2)) & _pairs(down, 3)[0])

    def share(self, among: Tensor) -> Tensor:
        """Return the share of ties, (B,), among the pairs of marked pixels."""
        across, down = (torch.logical_and(*_pairs(among, dim)) for dim in (3, 2))
        return (_share(self.across, across) + _share(self.down, down)) / 2


def _drawn(y: Tensor, ties: _Ties, flat: Tensor, rest: Tensor) -> Tensor:
    """Mark the blocks, or whole pictures, that hold only flat areas and strokes of high contrast.

    Low counts look like that too, but for their many lone specks.
    """
    steps = y.diff(dim=3).abs_().nan_to_num_(0).amax(1, keepdim=True)
    left, right, above, below = (x for dim in (3, 2) for x in _pairs(y, dim, 2))
    left, right, centre = left[:, :, 1:-1], right[:, :, 1:-1], y[:, :, 1:-1, 1:-1]
    around = _equal(left, right) & _equal(left, above[..., 1:-1]) & _equal(left, below[..., 1:-1])
    across, down = (torch.logical_and(*_pairs(rest, dim)) for dim in (3, 2))

    def sums(x: Tensor) -> Tensor:
        pads = (0, y.shape[3] - x.shape[3], 0, y.shape[2] - x.shape[2])
        return F.avg_pool2d(F.pad(x.float(), pads), _BLOCK, ceil_mode=True, divisor_override=1)

    counts = [sums(x) for x in (flat, flat | rest, steps > 0, around & ~_equal(centre, left))]
    counts += [sums(ties.across & across) + sums(ties.down & down), sums(across) + sums(down)]
    counts += [sums(steps / per_item(steps.flatten(1).amax(1), steps)), sums(_near(flat, 4) & rest)]

    def verdict(flat: Tensor, *others: Tensor) -> Tensor:
        known, steps, lone, tied, pairs, contrast, beside = others
        needed = torch.where(
            beside > _THIN * (known - flat), _THIN_TIES * pairs, _DRAWN_TIES * pairs
        )
        strokes = (tied > needed) & (contrast > _DRAWN_STEP * steps)
        return strokes & (flat > _DRAWN_FLAT * known) & (lone < _DRAWN_LONE * steps)

    totals = [x.sum((2, 3), keepdim=True) for x in counts]
    blocks = verdict(*totals) | (verdict(*counts) & (totals[3] < 2 * _DRAWN_LONE * totals[2]))
    blocks = blocks.repeat_interleave(_BLOCK, 2).repeat_interleave(_BLOCK, 3)
    return blocks[:, :, : y.shape[2], : y.shape[3]]


def _constant(ties: _Ties) -> tuple[Tensor, Tensor, Tensor]:
    """Mark the small windows, the rows and the columns that are constant."""
    rows, columns = ties.across.all(3, keepdim=True), ties.down.all(2, keepdim=True)
    return _shrunk(ties.cells, _SMALL), rows, columns


def is_partly_flat(y: Tensor) -> Tensor:
    """Tell, (B,), if a picture may have both pixels without noise and others."""
    some = torch.cat([x.flatten(1) for x in _constant(_Ties.of(y))], 1)
    return some.any(1) & ~some.all(1)


def flat_areas(y: Tensor) -> Tensor:
    """Mark, (B, 1, H, W), the pixels without noise; NaN stands for those that are masked."""
    ties = _Ties.of(y)
    seeds, rows, columns = _constant(ties)
    small = _grown(seeds, _SMALL) | rows | columns
    known = ~y.isnan().any(1, keepdim=True)
    rest = known & ~small
    rim = _near(small, 2) & rest
    flat = small & per_item(ties.share(rim) < _COARSE, small)
    if min(y.shape[2:]) > 2**_WIDE:
        flat |= _grown(_shrunk(ties.cells, _WIDE), _WIDE)
    return flat | (known & _drawn(y, ties, small, rest))
