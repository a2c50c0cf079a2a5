"""Bring a second frame onto the first without filtering its noise, and check that it is one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from wildtorch.findings import Finding, Notice, Notices
from wildtorch.preprocess.registration import (
    detail,
    exposure,
    gain_and_offset,
    moving_regions,
    pooled,
    shifted,
    subpixel_shift,
    unit,
    whole_shift,
)
from wildtorch.results import Drift
from wildtorch.tensors import inner, mean, median, over_channels, per_item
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
_GROSS = 4  # times the mean squared difference

_SIDES, _LEAST_CELLS = (1, 2, 4, 8, 16), 8
_SIGNIFICANCE, _LEAST, _PLAIN = 4, 0.1, 0.6  # a correlation: in standard deviations, and its limits
_RED = 6  # a scene's power grows by more than this over two octaves; that of noise does not
_UNLIKE = 2.5  # times the power in one octave
_SPARSE = 0.02  # of the pixels: a frame with fewer counts shows no scene that could be another
_ROUNDED = 1e-3  # of the typical square of a step between neighbours


class Likeness(NamedTuple):
    """Whether two frames are two shots of one scene; each is (B,)."""

    copy: Tensor  # the frames have the same noise
    other: Tensor  # they show different scenes
    blank: Tensor  # they share nothing, but may both be noise alone


def _is_copy(y: Tensor, twin: Tensor, valid: Tensor, *, pictorial: bool) -> Tensor:
    """Tell by item if the frames differ only by rounding; constant ones are no copies."""
    gap = mean(((y - twin) * valid).square())
    steps = (y.diff() * (valid[..., 1:] & valid[..., :-1])).square().flatten(1)
    if not steps.shape[1]:
        return gap == 0
    least = (4 * torch.finfo(y.dtype).eps) ** 2 * mean((y * valid).square()) + 1e-8 * steps.mean(1)
    if pictorial:  # other data need not be smooth, so their steps say nothing of the noise
        least = least + _ROUNDED * median(steps, 1)
    return (gap <= least) & (steps.amax(1) > 0)


def _likeness(y: Tensor, twin: Tensor, valid: Tensor, *, clean: bool) -> Likeness:
    """Compare aligned images octave by octave."""
    weight, greys = valid.to(y.dtype), [over_channels(x) for x in (y, twin)]
    shared, powers = [], []
    for side in (s for s in _SIDES if s * _LEAST_CELLS <= min(y.shape[2:])):
        (first, share), (second, _) = (pooled(x, weight, side) for x in greys)
        bands = [detail(x, share, 3) for x in (first, second)]
        needed = (_LEAST + _SIGNIFICANCE * share.flatten(1).sum(1).rsqrt()).clamp(max=_PLAIN)
        shared.append(inner(unit(bands[0]), unit(bands[1])) > needed)
        powers.append(side**2 * torch.stack([mean(band.square()) for band in bands]))
    red = powers[-1] > _RED * powers[max(0, len(powers) - 3)]
    finer = torch.stack(powers[: max(1, len(powers) - 2)])
    unlike = (finer.amax(1) > _UNLIKE * finer.amin(1)).any(0)
    if clean:  # a reference always has less fine detail, and its scene may lie below the noise
        red, unlike = red & (_UNLIKE * powers[-1] > powers[-1].amax(0)), torch.zeros_like(unlike)
    red = red.any(0)
    apart = ~torch.stack(shared).any(0) & (powers[0].amax(0) > 0)
    copy = _is_copy(y, twin, valid, pictorial=True)
    dense = mean((y > y.amin((2, 3), keepdim=True)).to(y.dtype)) > _SPARSE
    other = (red | unlike) & dense
    return Likeness(copy, apart & other, apart & ~other)


@dataclass(frozen=True)
class Aligned:
    """A second frame that is like the first but for its noise."""

    frame: Tensor  # it holds the first frame's values where it is not valid
    valid: Tensor  # both frames have data there, and nothing moved
    misalignment: Tensor  # the map of the energy of the difference that a sub-pixel shift makes
    drift: Drift | None = None
    notices: Notices = ()


def _known(y: Tensor, missing: Tensor | None) -> Tensor:
    like = y[:, :1] if y.ndim == 4 else y
    return torch.ones_like(like, dtype=torch.bool) if missing is None else ~missing


def _as_it_is(y: Tensor, twin: Tensor, valid: Tensor) -> tuple[Aligned, Likeness]:
    copy = _is_copy(y, twin, valid, pictorial=False)
    no = torch.zeros_like(copy)
    return Aligned(twin.where(valid, y), valid, y.new_zeros(valid.shape)), Likeness(copy, no, no)


def _drifted(
    y: Tensor, known: Tensor, twin: Tensor, own: Tensor, *, clean: bool
) -> tuple[Aligned, Likeness]:
    shift = whole_shift(y, known, twin, own)
    twin, inside = shifted(twin, shift)
    valid = known & inside & shifted(own, shift)[0]
    gain, offset = (exposure if clean else gain_and_offset)(y, twin, valid)
    twin = ((twin - offset[..., None, None]) / gain[..., None, None]).where(valid, y)
    motion = moving_regions(twin - y - subpixel_shift(y, twin, valid)[1], valid)
    if clean:  # a reference is the truth, so it takes a gross difference to set any of it aside
        square = over_channels((twin - y).square())
        there, elsewhere = (
            inner(square, x) / mean(x.to(y.dtype)) for x in (motion, valid & ~motion)
        )
        motion = motion & per_item(there > _GROSS * elsewhere, motion)
    still = valid & ~motion
    rest, _, misalignment = subpixel_shift(y, twin, still)
    drift = Drift(shift, rest, gain, offset, mean(motion.to(y.dtype)))
    aligned = Aligned(twin.where(still, y), still, misalignment, drift)
    return aligned, _likeness(y, twin, valid, clean=clean)


def align_without_sync(
    y: Tensor,
    twin: Tensor,
    missing: tuple[Tensor | None, Tensor | None] = (None, None),
    *,
    pictorial: bool = True,
    clean: bool = False,
) -> tuple[Aligned, Likeness]:
    """Align images, and take other data as they are. The host does not wait for the device.

    `missing` marks the pixels of each frame that hold no data; their values must be finite. The
    second frame may be a `clean` reference.
    """
    known, own = (_known(y, marks) for marks in missing)
    if not (pictorial and y.ndim == 4 and min(y.shape[2:]) >= _LEAST_SIDE):
        return _as_it_is(y, twin, known & own)
    return _drifted(y, known, twin, own, clean=clean)


def motion_notices(share: float) -> tuple[Notice, ...]:
    """Tell of the share that moved, unless it is a mere speck."""
    return (Finding.MOVED.notice(share=f"{share:.1%}"),) if share >= _WORTH_TELLING else ()


def align(
    y: Tensor,
    twin: Tensor,
    missing: tuple[Tensor | None, Tensor | None] = (None, None),
    *,
    pictorial: bool = True,
    clean: bool = False,
) -> Aligned:
    """Align a second frame, and refuse what is none, in one host sync."""
    aligned, like = align_without_sync(y, twin, missing, pictorial=pictorial, clean=clean)
    shares = y.new_zeros(len(y)) if aligned.drift is None else aligned.drift.moved
    empty = ~aligned.valid.flatten(1).any(1)
    notices = []
    for item, row in enumerate(numbers(torch.stack([*like, empty, shares], 1))):
        copy, other, blank, nothing, share = row
        if fault := _NO_OVERLAP if nothing else COPY if copy else OTHER_SCENE if other else None:
            raise ValueError(f"item {item}: {fault}" if len(y) > 1 else fault)
        notices.append(motion_notices(share) + (Finding.NOTHING_SHARED.notice(),) * bool(blank))
    return replace(aligned, notices=tuple(notices))
