"""The mean of several frames, and what their differences tell of its noise."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wildtorch.findings import Finding, Notices
from wildtorch.preprocess.alignment import Aligned, motion_notices
from wildtorch.results import Drift
from wildtorch.tensors import over_channels, per_item
from wildtorch.transfer import numbers, sent

_PATTERNS = 3  # of signs; with the mean they span four frames


@dataclass(frozen=True)
class Differences:
    """The differences between the frames of a mean."""

    samples: Tensor  # (B, K C, H, W): K signed sums of the frames, each a draw of the mean's noise
    variance: Tensor  # of each entry of the mean, from all the frames
    first: Tensor  # one frame, as it was
    count: Tensor  # (B, 1, H, W): of the frames that have data
    valid: Tensor  # where enough frames have data
    misalignment: Tensor  # the map of the energy that sub-pixel shifts add to `variance`
    drift: Drift | None  # that of the frame in which most moved
    notices: Notices

    def rescaled(self, gain: float, shift: float) -> "Differences":
        """Describe the frames ``gain * y + shift``."""
        return replace(
            self,
            samples=gain * self.samples,
            variance=gain**2 * self.variance,
            first=gain * self.first + shift,
            misalignment=gain**2 * self.misalignment,
        )


def _signs(frame: int, like: Tensor) -> Tensor:
    """Return a row of a Hadamard matrix; its quick turns cancel what changes slowly."""
    fast, slow = 1 - 2 * (frame % 2), 1 - 2 * (frame // 2 % 2)
    return sent([fast, slow, fast * slow], like.device, like.dtype).view(-1, *[1] * like.ndim)


def _most_moved(first: Drift | None, second: Drift | None) -> Drift | None:
    if first is None or second is None:
        return second
    keep = first.moved >= second.moved
    pairs = zip(vars(first).values(), vars(second).values(), strict=True)
    return Drift(*(a.where(per_item(keep, a), b) for a, b in pairs))


def average(first: Tensor, others: Iterable[Aligned]) -> tuple[Tensor, Differences]:
    """Average a batch with further frames, which come one at a time, where each is valid."""
    total, squares = torch.zeros_like(first), torch.zeros_like(first)
    count = torch.ones_like(over_channels(first))
    signed, balance = first.new_zeros(_PATTERNS, *first.shape), _signs(0, first) * count
    misalignment, frames, drift, unrelated = torch.zeros_like(count), 1, None, [True] * len(first)
    for aligned in others:
        change, signs = aligned.frame - first, _signs(frames, first)
        total += change
        squares.addcmul_(change, change)
        signed.addcmul_(signs, change)
        count += aligned.valid
        balance += signs * aligned.valid
        misalignment += aligned.misalignment
        frames, drift = frames + 1, _most_moved(drift, aligned.drift)
        for item, notices in enumerate(aligned.notices):
            unrelated[item] &= any(own.code == Finding.NOTHING_SHARED.code for own in notices)

    patterns = 1 if frames == 2 else _PATTERNS
    change, balance = total / count, balance[:patterns]
    room = count.square() - balance.square()
    samples = (signed[:patterns] - balance * change) * room.clamp(min=1).rsqrt()
    variance = (squares - total * change).clamp(min=0) / (count * (count - 1)).clamp(min=1)
    moved = [0.0] * len(first) if drift is None else numbers(drift.moved)
    return first + change, Differences(
        samples.movedim(0, 1).flatten(1, 2),
        variance,
        first,
        count,
        (room > 0).all(0),
        misalignment / (2 * frames * (frames - 1)),
        drift,
        tuple(
            motion_notices(share) + (Finding.NOTHING_SHARED.notice(),) * blank
            for share, blank in zip(moved, unrelated, strict=True)
        ),
    )
