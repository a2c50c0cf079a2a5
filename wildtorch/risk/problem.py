"""A user's data and options, checked and preprocessed for any estimator."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.physics import measurement_layout
from wildtorch.checks import (
    Sigma,
    check_batch,
    check_channels_first,
    check_confidence,
    check_count,
    check_data,
    check_positive,
    split_masked,
)
from wildtorch.findings import Notices
from wildtorch.noise.around import anomalies_of
from wildtorch.noise.neighbours import Neighbours
from wildtorch.noise.profile import Profile, check_profile
from wildtorch.preprocess.alignment import Aligned, align
from wildtorch.preprocess.anomalies import Anomalies, extreme_pixels
from wildtorch.preprocess.averaging import Differences, average
from wildtorch.preprocess.fill import Fill
from wildtorch.results import Drift
from wildtorch.tensors import LEAST_SIDE, is_image

Repeats = Aligned | Differences  # a twin, or the frames of a mean


@dataclass(frozen=True)
class Options:
    """What the public calls share; `wildtorch.estimate` and `wildtorch.select` describe each."""

    sigma: Sigma = None
    confidence: float = 0.95
    generator: torch.Generator | None = None
    correlated: bool | None = None
    pilot: Tensor | None = None
    physics: Any = None
    peak: float = 1.0
    draws: int | None = None
    step: float = constants.STEP
    chunk_size: int | None = None
    mask: Tensor | None = None
    twin: Tensor | None = None
    frames: Iterable[Tensor] | None = None
    batched_gamma: bool | None = None
    profile: Profile | None = None
    # What the file pipeline has worked out already, and passes down.
    anomalies: Anomalies | None = None
    repeats: Repeats | None = None
    neighbours: Neighbours | None = None
    unit: float | None = None  # 1 of the scaled data, in the units of `wildtorch.read_image`

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        check_profile(self.profile)
        for name in ("peak", "step"):
            object.__setattr__(self, name, check_positive(getattr(self, name), name)[0])
        if self.draws is not None:
            object.__setattr__(self, "draws", check_count(self.draws, "draws"))


@dataclass(frozen=True)
class Problem:
    """The data that every candidate model is judged on."""

    given: Tensor  # in the user's type, with whatever the masked pixels hold
    data: Tensor  # in the working precision, with zeros for the masked pixels
    y: Tensor  # as the model gets it: `data`, with the `hidden` pixels filled
    options: Options
    operator: Any  # the physics that was passed, or that the model holds
    anomalies: Anomalies
    hidden: Fill | None
    repeats: Repeats | None

    @property
    def drift(self) -> Drift | None:
        """Return that of the further frames."""
        return None if self.repeats is None else self.repeats.drift

    @property
    def notices(self) -> Notices:
        """List by item what the alignment of further frames has found."""
        return (self.repeats and self.repeats.notices) or ((),) * len(self.y)

    @property
    def neighbours(self) -> Neighbours | None:
        """Return what other pages or slices tell, unless the user has described the noise."""
        options, masked = self.options, self.anomalies.masked
        if any(x is not None for x in (options.sigma, options.pilot, self.repeats, self.operator)):
            return None
        if self.y.ndim != 5 or self.y.shape[2] < 2 or not is_image(self.y):
            return options.neighbours
        shown = self.y if masked is None else self.y.masked_fill(masked, torch.nan)
        return Neighbours.of_volume(shown)

    def hiding(self, *, extreme: bool) -> "Problem":
        """Return the same problem for a model that does or does not see the extreme pixels."""
        if self.anomalies.extreme is None:
            return self
        hidden = self.anomalies.hidden(extreme=extreme)
        return replace(self, y=self.data if hidden is None else hidden(self.data), hidden=hidden)

    def restored(self, fit: Tensor) -> Tensor:
        """Give a fit the user's type, and the pixels that the model did not see."""
        fit = fit.to(self.given.dtype)
        return fit if self.hidden is None else self.given.detach().where(self.hidden.where, fit)


def check_frame(frame: Tensor, y: Tensor, name: str, **others: object) -> Tensor:
    """Refuse a further frame that is not like `y`, and `others` that describe the noise too."""
    frame = check_batch(frame, name)
    if given := [other for other, value in others.items() if value is not None]:
        raise ValueError(f"{name}= shows the noise itself, so it does not combine with {given[0]}=")
    if frame.shape != y.shape:
        raise ValueError(
            f"{name} has shape {tuple(frame.shape)}, but y has {tuple(y.shape)}; a further frame "
            "has the same size and channels"
        )
    if frame.device != y.device:
        raise ValueError(f"{name} is on {frame.device}, but y is on {y.device}; move it with .to")
    return frame.to(y.dtype)


def _aligned(
    frame: Tensor, name: str, data: Tensor, masked: Tensor | None, options: Options, operator: Any
) -> Aligned:
    """Check and align a further frame. A mask holds for the same places in both."""
    frame = check_frame(frame, data, name, sigma=options.sigma, pilot=options.pilot)
    frame = check_data(frame if masked is None else frame.masked_fill(masked, 0), name)
    return align(data, frame, (masked, masked), pictorial=operator is None)


def _mean_of_frames(
    data: Tensor, frames: list[Tensor], masked: Tensor | None, options: Options, operator: Any
) -> tuple[Tensor, Differences]:
    if not frames:
        raise ValueError("frames is empty; give at least one further frame, or leave it out")
    if options.twin is not None:
        raise ValueError("frames= does not combine with twin=; list the twin among the frames")
    others = (_aligned(frame, "frames", data, masked, options, operator) for frame in frames)
    return average(check_data(data), others)


def _usable(twin: Aligned, y: Tensor, operator: Any) -> Aligned:
    """Leave out a twin's own extreme pixels, such as cosmic rays, and what is not measured."""
    if operator is None and y.ndim == 4 and is_image(y):
        return replace(twin, valid=twin.valid & ~extreme_pixels(twin.frame, twin.frame))
    # Entries that are not measured hold no signal, so all of them is noise, and is known.
    observed = measurement_layout(operator, y).observed
    return twin if observed is None else replace(twin, frame=twin.frame.where(observed, 0.0))


def _anomalies(data: Tensor, masked: Tensor | None, options: Options, operator: Any) -> Anomalies:
    """Detect them in plain images, and refuse NaN; the detection's own sync tells of that."""
    told_all = options.sigma is not None and options.correlated is False
    if operator is not None or told_all or data.ndim != 4 or not is_image(data):
        found = Anomalies(masked)
    elif options.anomalies is not None:
        found = replace(options.anomalies, masked=masked)
    else:
        found = anomalies_of(data, masked, options.profile)
    if not found.finite:
        check_data(data)
    return found


def prepare(y: Tensor, options: Options, operator: Any, *, hide_extreme: bool = False) -> Problem:
    """Check the data, detect their anomalies and align any further frames.

    The model never sees masked pixels; with `hide_extreme`, it does not see extreme ones either.
    """
    data, masked = split_masked(y, options.mask)
    if operator is not None and masked is not None:
        raise ValueError("mask= does not combine with physics; put the mask into the operator")
    if options.profile is not None and not is_image(data):
        raise ValueError(
            f"a profile describes images of at least {LEAST_SIDE}x{LEAST_SIDE}, but y has shape "
            f"{tuple(y.shape)}"
        )
    repeats = options.repeats
    if options.frames is not None:
        data, repeats = _mean_of_frames(data, list(options.frames), masked, options, operator)
        y = data.to(y.dtype) if masked is None else y.where(masked, data.to(y.dtype))
    anomalies = _anomalies(data, masked, options, operator)
    if operator is None:
        check_channels_first(data)
    if options.twin is not None:
        repeats = _aligned(options.twin, "twin", data, masked, options, operator)
    hidden = anomalies.hidden(extreme=hide_extreme)
    shown = data if hidden is None else hidden(data)
    if isinstance(repeats, Aligned):
        repeats = _usable(repeats, shown, operator)
    return Problem(y, data, shown, options, operator, anomalies, hidden, repeats)
