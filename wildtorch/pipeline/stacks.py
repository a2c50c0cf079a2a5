"""How the pages of a stack go through a model: how many together, and at which gamma.

All pages of a channel get one scale and one gamma, so that the result does not flicker.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.call import named
from wildtorch.blackbox.traits import has_strength
from wildtorch.io.picture import PageInfo
from wildtorch.io.units import Units
from wildtorch.noise.neighbours import step_energies
from wildtorch.pipeline.blocks import (
    Block,
    Data,
    Planes,
    Volume,
    Window,
    joined,
    page_results,
    with_dropped_lines,
)
from wildtorch.pipeline.companions import FurtherFrames
from wildtorch.pipeline.denoiser import (
    Denoiser,
    ModelError,
    PartResult,
    PreparedPart,
    SharedTuning,
    with_neighbours,
)
from wildtorch.pipeline.parts import Page, Pages, fits
from wildtorch.preprocess.channels import Part
from wildtorch.risk.choice import Prepared
from wildtorch.risk.estimate import estimate_with
from wildtorch.risk.estimator import Pointwise
from wildtorch.risk.probe import Measurement
from wildtorch.selection.evaluate import seeded_for_all
from wildtorch.selection.select import tuner_for
from wildtorch.tiling import systematic_sample

_PAGE_WINDOWS, _PAGE_SIDE = 8, 256
_BLOCK_WINDOWS, _BLOCK_SIDE = 4, 96
_GOLDEN = 0.618  # steps of this share of a row never return to the same columns
_LENGTHS = (2, 4, 8, 16, 32)  # of the transform
_BLOCK_ENTRIES, _VOLUME_ENTRIES = 2**26, 2**23
_LEAST_DEPTH, _MARGIN = 8, 8  # of a volume, and the pages beyond it that the model also sees

T = TypeVar("T")
Arrangement = Callable[[Sequence[Data]], Block]


@dataclass(frozen=True)
class Plan:
    """How the pages of one channel are cut, and what each part shares among them."""

    parts: list[Part]
    tunings: list[SharedTuning | None]
    length: int = 1  # the most pages that are denoised together
    arrangement: Arrangement | None = None  # None takes each page by itself
    margin: int = 0


class _Figures(NamedTuple):
    """Of a sample, in the square of the pages' scaled units."""

    mse: float
    noise: float


def _figures(estimator: Pointwise, measurement: Measurement, gain: float = 1.0) -> _Figures:
    """Count an output that is worse than its input as that input, which would take its place."""
    noise = estimator.noise
    mse = estimator.assess(measurement).mse.minimum(noise.mean_square)
    return _Figures(
        *((x.sum() / noise.share.sum()).item() / gain**2 for x in (mse, noise.mean_square))
    )


def _window(counted: Tensor, turn: float, side: int | None) -> Window:
    """Place a window on pixels that count; the turns, from 0 to 1, spread out over them."""
    if side is None:
        return slice(None), slice(None)
    marks = counted[0, 0].cpu().double()
    row = int(systematic_sample(marks.sum(1), 1, turn))
    column = int(systematic_sample(marks[row], 1, (0.5 + _GOLDEN * int(turn * _PAGE_WINDOWS)) % 1))
    top, left = (
        max(0, min(place - side // 2, length - side)) // 8 * 8
        for place, length in zip((row, column), marks.shape, strict=True)
    )
    return slice(top, top + side), slice(left, left + side)


def _on_windows(work: Callable[[int | None], T], side: int) -> T:
    """Do `work` on windows of `side`, or on whole pages if the model needs those."""
    try:
        return work(side)
    except (ModelError, MemoryError):
        raise
    except Exception:  # a model bound to one size; any other fault shows again on whole pages
        return work(None)


def _runs(pages: Sequence[int], length: int) -> list[list[int]]:
    """Cut pages into as few runs of at most `length` as will do, and as evenly as can be."""
    return [run.tolist() for run in np.array_split(pages, math.ceil(len(pages) / length))]


def _problems(sample: list[list[Data]], length: int, arrangement: Arrangement) -> Data:
    """Make one batch of all that the model would get of a sample's windows."""
    runs = ([pages[i] for i in run] for pages in sample for run in _runs(range(len(pages)), length))
    return joined([problem for run in runs for problem in arrangement(run).problems()])


@dataclass(frozen=True)
class _Series:
    """One part of the pages of a channel that have noise, and the model that is tuned on it."""

    pages: Pages
    frames: FurtherFrames | None
    denoiser: Denoiser
    part: Part
    indices: list[int]
    units: Units

    def _spread(self, count: int) -> Iterator[tuple[float, int]]:
        turns = ((2 * turn + 1) / (2 * count) for turn in range(count))
        return ((turn, self.indices[int(turn * len(self.indices))]) for turn in turns)

    def page_sample(self, side: int | None) -> Data:
        """Take windows of `side` from pages throughout the stack; None is whole pages."""
        large = side is not None and max(self.pages.infos[self.indices[0]].shape[:2]) > 2 * side
        windows = []
        for turn, index in self._spread(min(_PAGE_WINDOWS, len(self.indices) + large * 8)):
            page = self.pages[index]
            scaled = self.denoiser.scaled(page, self.part, self.frames, self.units)
            data = Data(scaled.y, with_neighbours(scaled, page).options)
            windows.append(data.cropped(_window(data.counted, turn, side)))
        return joined(windows)

    def block_sample(self, length: int, side: int | None) -> list[list[Data]]:
        """Take a few windows, each through a run of pages; there is one for every 16 that fit."""
        height, width, _ = self.pages.infos[self.indices[0]].shape
        room = len(self.indices) * height * width // (16 * length * (side or height) ** 2)
        sample, usable = [], set(self.indices)
        for turn, middle in self._spread(max(1, min(_BLOCK_WINDOWS, room))):
            line = self.pages.line(middle, depth=self.denoiser.takes_volumes(self.part))
            line = [index for index in line if index in usable]
            start = max(0, min(line.index(middle) - length // 2, len(line) - length))
            window, run = None, []
            for index in line[start : start + length]:
                scaled = self.denoiser.scaled(self.pages[index], self.part, self.frames, self.units)
                data = Data(scaled.y, scaled.options)
                window = window or _window(data.counted, turn, side)
                run.append(data.cropped(window))
            sample.append([data for data in run if data.counted.any()])
        longest = max(map(len, sample))
        return [run for run in sample if len(run) == longest]

    def prepared(self, data: Data) -> Prepared:
        return seeded_for_all(*data, self.denoiser.config.seed)

    def of_the_pilot(self, prepared: Prepared, gain: float = 1.0) -> _Figures:
        """Estimate the pilot's error, which takes no call of the model."""
        model = self.denoiser.model(self.part.channels)
        estimator = prepared.for_model(model, hide_extreme=True)[1]
        return _figures(estimator, estimator.of_the_pilot(), gain)

    def tuned(
        self, prepared: Prepared, gain: float = 1.0, given: SharedTuning | None = None
    ) -> tuple[SharedTuning, float]:
        """Search for one gamma, unless it is `given`; also estimate the MSE at it."""
        model, config = self.denoiser.model(self.part.channels), self.denoiser.config
        if not has_strength(model):
            mse = estimate_with(model, prepared).mse.mean().item() / gain**2
            return SharedTuning(self.units), mse
        tuning = replace(config.tuning(), pooled=True)
        with tuner_for(model, prepared) as tuner:
            estimator, (curve, *_) = tuner.tune(given.fixing(tuning) if given else tuning)
            found = estimator.estimate(tuner.box, [curve.best] * len(prepared.y))
        blend = None if found.blend is None else found.blend[0].item()
        shared = SharedTuning(self.units, named(curve.best)["gamma"], blend, curve.notices())
        return shared, _figures(found.estimator, found.measurement, gain).mse

    def shared(self, sample: Callable[[int | None], Data], side: int) -> SharedTuning:
        """Tune the model on a `sample`, if it has a gamma."""
        if not has_strength(self.denoiser.model(self.part.channels)):
            return SharedTuning(self.units)
        return _on_windows(lambda own: self.tuned(self.prepared(sample(own)))[0], side)


class _Trial:
    """Tries on a sample whether one part gains from the transform along the stack."""

    def __init__(self, series: _Series, longest: int, side: int | None) -> None:
        self._series, self._sample = series, series.block_sample(longest, side)
        self._apart = series.prepared(joined([page for run in self._sample for page in run]))
        self._planes: dict[int, Prepared] = {}

    def pilot_errors(self, lengths: Sequence[int], gain: Callable[[int], float]) -> list[float]:
        """Estimate the pilot's MSE for each length; it is infinite where that cannot be trusted.

        The transform keeps the noise's energy. If the planes seem to have much more or less than
        the pages, their detail has been taken for noise, or their noise for detail.
        """
        series, errors = self._series, [math.inf] * len(lengths)
        if len(self._sample[0]) < 2:
            return errors
        level = series.of_the_pilot(self._apart).noise
        pages = _problems(self._sample, len(self._sample[0]), Volume)
        change = step_energies(pages.y.masked_fill(~pages.counted, torch.nan)).nanmean().item()
        if not 0 < change < constants.ALIKE_PAGES * level:
            return errors
        low, high = constants.KEPT_NOISE
        for place, length in enumerate(lengths):
            planes = _problems(self._sample, length, partial(Planes, gain=gain(length)))
            self._planes[length] = series.prepared(planes)
            found = series.of_the_pilot(self._planes[length], gain(length))
            if low * min(level, change) < found.noise < high * level:
                errors[place] = found.mse * series.units.scale**2
        return errors

    def tuned(
        self, length: int, gain: float, apart: SharedTuning | None
    ) -> tuple[SharedTuning, Tensor]:
        """Tune the model on the planes; also return its MSE with them and without."""
        shared, together = self._series.tuned(self._planes[length], gain)
        errors = torch.tensor([together, self._series.tuned(self._apart, given=apart)[1]])
        if shared.blend is not None:  # the planes differ too much to share it
            shared = replace(shared, blend="auto")
        return shared, errors.double() * self._series.units.scale**2


def _along_the_stack(plan: Plan, every: list[_Series], longest: int, side: int | None) -> Plan:
    """Take the greatest length at which the pilot's estimated risk is about the least.

    It is kept if the model's own estimated risk is lower with it than page by page.
    """
    first = every[0]
    lengths = sorted({len(_runs(range(longest), length)[0]) for length in _LENGTHS})
    tunable = has_strength(first.denoiser.model(first.part.channels))

    def gain(length: int) -> float:
        """Keep the mean within 0..1; but a model without a gamma knows only one noise level."""
        return length**-0.5 if tunable else 1.0

    trials = [_Trial(series, longest, side) for series in every]
    errors = np.sum([trial.pilot_errors(lengths, gain) for trial in trials], 0)
    if not np.isfinite(errors).any():
        return plan
    length = int(np.array(lengths)[errors <= constants.AS_GOOD * errors.min()].max())
    tunings, total = {}, torch.zeros(2)
    apart = dict(zip(plan.parts, plan.tunings, strict=True))
    for series, trial in zip(every, trials, strict=True):
        tunings[series.part], found = trial.tuned(length, gain(length), apart[series.part])
        total = total + found
    if total[0] > constants.WORTH_JOINING * total[1]:
        return plan
    arrangement = partial(Planes, gain=gain(length))
    return Plan(plan.parts, [tunings.get(part) for part in plan.parts], length, arrangement)


class Stack:
    """A file's pages, and a model that is tuned on each of their channels when it is first met."""

    def __init__(self, pages: Pages, frames: FurtherFrames | None, denoiser: Denoiser) -> None:
        self._pages, self._frames, self._denoiser = pages, frames, denoiser
        self._plans: dict[PageInfo, Plan | None] = {}

    def _series(self, info: PageInfo, part: Part) -> _Series | None:
        extent, denoiser = self._pages.extent(info, part), self._denoiser
        if extent is None or (extent.unlike and not denoiser.takes_volumes(part)):
            return None
        units = extent.units if has_strength(denoiser.model(part.channels)) else extent.nominal
        return _Series(self._pages, self._frames, denoiser, part, extent.noisy, units)

    def _of_volumes(self, info: PageInfo, parts: list[Part], pooled: bool) -> Plan:
        length = max(_LEAST_DEPTH, _VOLUME_ENTRIES // math.prod(info.shape))

        def tuning(series: _Series) -> SharedTuning:
            def sample(side: int | None) -> Data:
                depth = min(length, _LENGTHS[-1]) if side else length
                return _problems(series.block_sample(depth, side), depth, Volume)

            return series.shared(sample, _BLOCK_SIDE) if pooled else SharedTuning(series.units)

        every = [self._series(info, part) for part in parts]
        return Plan(parts, [tuning(own) if own else None for own in every], length, Volume, _MARGIN)

    def _plan(self, page: Page) -> Plan | None:
        pages, denoiser, info = self._pages, self._denoiser, page.info
        indices, config = pages.channel(info), denoiser.config
        pooled = len(indices) > 1 and not (config.per_page or config.local)
        parts = page.parts(denoiser.policy)
        volumes = denoiser.takes_volumes(parts[0])
        if not (pooled or volumes):
            return None
        # The page that falls into the most parts decides, since a blank one shows none.
        tried = indices[:: math.ceil(len(indices) / _PAGE_WINDOWS)]
        cuts = (pages[index].parts(denoiser.policy) for index in tried)
        parts = max(cuts, key=lambda parts: (not parts[0].copies, len(parts)))
        if volumes:
            return self._of_volumes(info, parts, pooled)
        every = [self._series(info, part) for part in parts]
        plan = Plan(
            parts, [own.shared(own.page_sample, _PAGE_SIDE) if own else None for own in every]
        )
        room = min(_LENGTHS[-1], _BLOCK_ENTRIES // math.prod(info.shape))
        longest = len(_runs(pages.line(page.index), max(1, room))[0])
        if longest < 2 or not any(every) or (self._frames and self._frames.averaged):
            return plan
        noisy = [series for series in every if series]
        return _on_windows(partial(_along_the_stack, plan, noisy, longest), _BLOCK_SIDE)

    def _together(
        self, pages: list[Page], part: Part, shared: SharedTuning, arrangement: Arrangement
    ) -> Iterator[PartResult]:
        denoiser = self._denoiser
        scaled = [denoiser.scaled(page, part, self._frames, shared.units) for page in pages]
        block = arrangement([Data(own.y, own.options) for own in scaled])
        if isinstance(block, Planes):
            scaled = [
                with_dropped_lines(own, block.counted, pages[0].info.nodata) for own in scaled
            ]
        problems = (replace(scaled[0], y=y, options=options) for y, options in block.problems())
        solved = (
            replace(denoiser.result(PreparedPart(own, denoiser.config.seed), shared), notices=())
            for own in problems
        )
        for result in page_results(block, scaled, (own.unless_worse() for own in solved)):
            yield replace(result, notices=(*shared.notices, *result.notices))

    def _block(self, plan: Plan, index: int) -> Iterator[tuple[Page, PartResult]]:
        assert plan.arrangement is not None
        line = self._pages.line(index, depth=plan.arrangement is Volume)
        run = next(run for run in _runs(line, plan.length) if index in run)
        start = line.index(run[0])
        seen = line[max(0, start - plan.margin) : start + len(run) + plan.margin]
        pages, fitting = [self._pages[own] for own in seen], []
        for page in pages:
            if fits(plan.parts[0], page.values):
                fitting.append(page)
            elif page.index in run:
                yield from self._alone(page, None)
        for part, shared in zip(plan.parts, plan.tunings, strict=True):
            noisy = [page for page in fitting if shared and not page.pixels(part).found.blank]
            if shared and noisy:
                results = zip(
                    noisy, self._together(noisy, part, shared, plan.arrangement), strict=True
                )
                yield from ((page, result) for page, result in results if page.index in run)
            for page in fitting:
                if page.index in run and not any(page is own for own in noisy):
                    yield page, self._denoiser(page, part, self._frames, shared)

    def _alone(self, page: Page, plan: Plan | None) -> Iterator[tuple[Page, PartResult]]:
        if plan is None or not fits(plan.parts[0], page.values):
            parts = page.parts(self._denoiser.policy)
            plan = Plan(parts, [None] * len(parts))
        for part, shared in zip(plan.parts, plan.tunings, strict=True):
            yield page, self._denoiser(page, part, self._frames, shared)

    def results(self, index: int) -> Iterator[tuple[Page, PartResult]]:
        """Denoise a page, and those that go with it, one part after the other."""
        page = self._pages[index]
        if page.info not in self._plans:
            self._plans[page.info] = self._plan(page)
        plan = self._plans[page.info]
        return self._block(plan, index) if plan and plan.arrangement else self._alone(page, plan)
