"""The mean of several frames, and what their differences tell of its noise."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from wildtorch.findings import Finding, Notices
from wildtorch.frames.align import Aligned, motion_notices
from wildtorch.frames.drift import Drift

_PATTERNS = 3  # of signs; with the mean they span four frames


@dataclass(frozen=True)
class Scatter:
    """The noise of a mean of frames."""

    samples: Tensor  # (B, K C, H, W): signed differences, each a draw of that noise
    variance: Tensor  # each entry's own, from all the frames
    first: Tensor  # one frame, as it was
    count: Tensor  # (B, 1, H, W): of the frames that have data
    valid: Tensor  # where enough frames have data
    leftover: Tensor  # the map of the energy that sub-pixel shifts add to `variance`
    drift: Drift | None  # that of the frame in which most moved
    notices: Notices


def _signs(frame: int, like: Tensor) -> Tensor:
    """Return a row of a Hadamard matrix; its quick turns cancel what changes slowly."""
    fast, slow = 1 - 2 * (frame % 2), 1 - 2 * (frame // 2 % 2)
    return like.new_tensor([fast, slow, fast * slow]).view(_PATTERNS, 1, 1, 1, 1)


def average(first: Tensor, others: Iterable[Aligned]) -> tuple[Tensor, Scatter]:
    """Average one image (1, C, H, W) with frames that come one at a time, where each is valid."""
    total, squares = torch.zeros_like(first), torch.zeros_like(first)
    count = torch.ones_like(first[:, :1])
    signed, balance = first.new_zeros(_PATTERNS, *first.shape), _signs(0, first) * count
    leftover, frames, drifts, blank = torch.zeros_like(count), 1, [], True
    for aligned in others:
        change, signs = aligned.frame - first, _signs(frames, first)
        total += change
        squares.addcmul_(change, change)
        signed.addcmul_(signs, change)
        count += aligned.valid
        balance += signs * aligned.valid
        leftover += aligned.leftover
        frames += 1
        drifts += [aligned.drift] if aligned.drift else []
        blank &= any(note.code == Finding.NOTHING_SHARED.code for note in aligned.notices[0])
    patterns = 1 if frames == 2 else _PATTERNS
    change, balance = total / count, balance[:patterns]
    room = count.square() - balance.square()
    samples = (signed[:patterns] - balance * change) * room.clamp(min=1).rsqrt()
    variance = (squares - total * change).clamp(min=0) / (count * (count - 1)).clamp(min=1)
    worst = max(drifts, key=lambda drift: drift.moved.item(), default=None)
    notices = motion_notices(worst.moved.item()) if worst else ()
    return first + change, Scatter(
        samples.movedim(0, 1).flatten(1, 2),
        variance,
        first,
        count,
        (room > 0).all(0),
        leftover / (2 * frames * (frames - 1)),
        worst,
        (notices + (Finding.NOTHING_SHARED.notice(),) * blank,),
    )
