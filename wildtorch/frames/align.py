"""Bring a second frame onto the first, without filtering its noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wildtorch.findings import Finding, Notice, Notices
from wildtorch.frames.drift import Drift
from wildtorch.frames.levels import levels
from wildtorch.frames.likeness import Likeness, is_copy, likeness
from wildtorch.frames.motion import moved
from wildtorch.frames.shift import fraction, shifted, whole_shift
from wildtorch.tensors import mean
from wildtorch.transfer import numbers

COPY = (
    "the two frames are the same, or copies of one frame; a twin must be another shot, with noise "
    "of its own"
)
OTHER_SCENE = (
    "the two frames do not show the same scene, or lie more than a quarter of a side apart; a twin "
    "must be another shot of the same view"
)
_NO_OVERLAP = "the two frames have no pixel with data in common"
_LEAST_SIDE = 16
_WORTH_TELLING = 0.005  # of the pixels


@dataclass(frozen=True)
class Aligned:
    """A second frame that is like the first but for its noise."""

    frame: Tensor  # it holds the first frame's values where it is not valid
    valid: Tensor  # both frames have data there, and nothing moved
    leftover: Tensor  # the map of the energy of the difference that a sub-pixel shift makes
    drift: Drift | None = None
    notices: Notices = ()


def _known(y: Tensor, missing: Tensor | None) -> Tensor:
    like = y[:, :1] if y.ndim == 4 else y
    return torch.ones_like(like, dtype=torch.bool) if missing is None else ~missing


def _as_it_is(y: Tensor, twin: Tensor, valid: Tensor) -> tuple[Aligned, Likeness]:
    copy = is_copy(y, twin, valid, pictorial=False)
    no = torch.zeros_like(copy)
    return Aligned(twin.where(valid, y), valid, y.new_zeros(valid.shape)), Likeness(copy, no, no)


def _drifted(y: Tensor, known: Tensor, twin: Tensor, own: Tensor) -> tuple[Aligned, Likeness]:
    shift = whole_shift(y, known, twin, own)
    twin, inside = shifted(twin, shift)
    valid = known & inside & shifted(own, shift)[0]
    gain, offset = levels(y, twin, valid)
    twin = ((twin - offset[..., None, None]) / gain[..., None, None]).where(valid, y)
    motion = moved(twin - y - fraction(y, twin, valid)[1], valid)
    still = valid & ~motion
    rest, _, leftover = fraction(y, twin, still)
    drift = Drift(shift, rest, gain, offset, mean(motion.to(y.dtype)))
    return Aligned(twin.where(still, y), still, leftover, drift), likeness(y, twin, valid)


def compared(
    y: Tensor,
    twin: Tensor,
    missing: tuple[Tensor | None, Tensor | None] = (None, None),
    *,
    pictorial: bool = True,
) -> tuple[Aligned, Likeness]:
    """Align images, and take other data as they are. Nothing is read from the device.

    `missing` marks the pixels of each frame that hold no data; their values must be finite.
    """
    known, own = (_known(y, marks) for marks in missing)
    if not (pictorial and y.ndim == 4 and min(y.shape[2:]) >= _LEAST_SIDE):
        return _as_it_is(y, twin, known & own)
    return _drifted(y, known, twin, own)


def motion_notices(share: float) -> tuple[Notice, ...]:
    """Tell of the share that moved, unless it is a mere speck."""
    return (Finding.MOVED.notice(share=f"{share:.1%}"),) if share >= _WORTH_TELLING else ()


def align(
    y: Tensor,
    twin: Tensor,
    missing: tuple[Tensor | None, Tensor | None] = (None, None),
    *,
    pictorial: bool = True,
) -> Aligned:
    """Do so, and refuse what is no twin, in one read from the device."""
    aligned, like = compared(y, twin, missing, pictorial=pictorial)
    shares = y.new_zeros(len(y)) if aligned.drift is None else aligned.drift.moved
    empty = ~aligned.valid.flatten(1).any(1)
    notices = []
    for item, row in enumerate(numbers(torch.stack([*like, empty, shares], 1))):
        copy, other, blank, nothing, share = row
        if fault := _NO_OVERLAP if nothing else COPY if copy else OTHER_SCENE if other else None:
            raise ValueError(f"item {item}: {fault}" if len(y) > 1 else fault)
        notices.append(motion_notices(share) + (Finding.NOTHING_SHARED.notice(),) * bool(blank))
    return replace(aligned, notices=tuple(notices))
