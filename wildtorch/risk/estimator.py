"""The protocol of all estimators, and the part that SURE and paired frames have in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple, Protocol, Self

import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.box import BlackBox, black_box
from wildtorch.blackbox.call import Setting
from wildtorch.blackbox.training import ModelInTraining
from wildtorch.findings import Finding, Findings
from wildtorch.noise.description import Noise
from wildtorch.noise.pilot import pilot_of
from wildtorch.noise.weights import Weights
from wildtorch.risk.probe import Measurement, Probe
from wildtorch.tensors import between, mean, over_channels, per_item, smooth, squared_gap, tiny
from wildtorch.transfer import picker, sent
from wildtorch.wild.refit import SignSource

_IDLE = 0.95  # the mean slope from which a model does nothing
_JITTERS = 0.03  # of the noise's deviation: a model that rounds by more is searched with more draws
_MORE_DRAWS = 4


class Score(NamedTuple):
    """What a search learns of one setting on one item, as means over all entries."""

    value: float
    check: float = 0.0  # a rough, independent MSE, if `value` may be far off for unstable models


@dataclass(frozen=True)
class Estimate:
    """One setting for each item, measured. `wildtorch.risk.report` makes the `Risk` of it."""

    estimator: "Pointwise"
    measurement: Measurement
    findings: Findings = field(default_factory=dict)  # besides those of the estimator
    score: Tensor | None = None  # (B,): the MSE of the winner, if `measurement` is not its own
    wild_bound: tuple[Tensor, Tensor] | None = None  # the bound to report and its rho, each (B,)
    scored_by_bound: bool = False  # the search's scores are wild bounds, and no estimates
    allowance: Tensor | None = None  # (B,): a share of the MSE that widens the bound
    gamma_map: Tensor | None = None  # where gamma varies over the image
    blend: Tensor | None = None  # (B,): the pilot's weight in the fit


class Estimator(Protocol):
    """What a search for gamma needs."""

    @property
    def noise(self) -> Noise:
        """Return the noise estimate, whose energy gives the scores their scale."""

    def score(self, box: BlackBox, items: list[int], settings: list[Setting]) -> list[Score]:
        """Score one setting for each of some items, in one host sync."""

    def revised(self, box: BlackBox, best: list[Setting]) -> "Estimator | None":
        """Look at a search's winners, and return a better estimator if it must be redone."""

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure one setting for each item."""


@dataclass(frozen=True)
class Wrapper:
    """The base of an `Estimator` that leaves the search to another, and changes its estimate."""

    inner: Estimator

    @property
    def noise(self) -> Noise:
        """Return the inner noise estimate."""
        return self.inner.noise

    def score(self, box: BlackBox, items: list[int], settings: list[Setting]) -> list[Score]:
        """Score as the inner estimator does."""
        return self.inner.score(box, items, settings)

    def revised(self, box: BlackBox, best: list[Setting]) -> Self | None:
        """Revise the inner estimator."""
        inner = self.inner.revised(box, best)
        return None if inner is None else replace(self, inner=inner)


class Assessment(NamedTuple):
    """The statistics of a measurement. Each is (B,), and a mean over all entries."""

    unfloored: Tensor  # it can be negative
    mse: Tensor
    standard_error: Tensor
    profile: Tensor  # a map in proportion to the squared error


class _Winners:
    """Keeps the measurement of each item's best setting so far, which saves repeating it."""

    def __init__(self) -> None:
        self._least: dict[int, float] = {}
        self._settings: dict[int, Setting] = {}
        self._kept: Measurement | None = None

    def offer(
        self,
        count: int,
        items: list[int],
        settings: list[Setting],
        scores: list[float],
        new: Measurement,
    ) -> None:
        rows = [i for i, item in enumerate(items) if scores[i] < self._least.get(item, math.inf)]
        for row in rows:
            self._least[items[row]], self._settings[items[row]] = scores[row], settings[row]
        if [items[row] for row in rows] == list(range(count)):
            self._kept = new
        elif rows:
            device = new.fit.device
            self._kept = self._kept or new.mapped(lambda x: x.new_empty(count, *x.shape[1:]))
            better, places = (
                new.mapped(picker(rows, device)),
                sent([items[i] for i in rows], device),
            )
            for whole, part in zip(vars(self._kept).values(), vars(better).values(), strict=True):
                whole.index_copy_(0, places, part)

    def of(self, settings: list[Setting]) -> Measurement | None:
        return self._kept if self._settings == dict(enumerate(settings)) else None


@dataclass(frozen=True)
class Pointwise(ABC):
    """An `Estimator` whose estimate is the mean of a map, ``(y - f)^2 - w^2 + 2 optimism``.

    So it also serves for a sample of tiles, for a gamma that varies, and as a loss.
    """

    probes: ClassVar[bool] = True  # whether the optimism takes further calls of the model
    has_fresh_draws: ClassVar[bool] = True  # whether a second, independent set of them can be had

    probe: Probe
    noise: Noise
    weights: Weights  # of the noise network, where the noise estimate does not bring a pilot

    # What each estimator defines.

    @abstractmethod
    def measure(
        self,
        box: BlackBox,
        settings: Sequence[Setting] | None = None,
        *,
        fit: Tensor | None = None,
        fresh: bool = False,
    ) -> Measurement:
        """Fit each row unless that was done, and map the optimism; `fresh` asks for new draws."""

    @abstractmethod
    def assess(self, measurement: Measurement) -> Assessment:
        """Estimate the MSE and its standard error."""

    @abstractmethod
    def wild_signs(self, rows: Sequence[int]) -> tuple[int, SignSource]:
        """Return the number of draws and the wild bound's signs that suit some rows' noise."""

    @abstractmethod
    def residual(self, pictorial: bool) -> Tensor | None:
        """Return something like the noise itself for the wild bound to flip, if it has that."""

    # What an estimator may refine.

    @property
    def correlation(self) -> Tensor:
        """Return the probability, (B,), of a correlation that had to be estimated."""
        return torch.zeros_like(self.noise.mean_square)

    def risk_map(self, measurement: Measurement, *, searching: bool = False) -> Tensor:
        """Return the map whose mean estimates the MSE, or best ranks the settings of one model."""
        return self.unbiased_risk(measurement.fit, measurement.optimism)

    def rough_risk(self, fit: Tensor, rows: Sequence[int]) -> Tensor:
        """Estimate the MSE of some rows' fits with no further call; zero where it cannot."""
        return fit.new_zeros(len(fit))

    def expected_optimism(self, fit: Tensor) -> Tensor:
        """Map a guess of the optimism that needs no probe: a control variate for sampled tiles."""
        return fit.new_zeros(len(fit), 1, 1, 1).expand(-1, -1, *fit.shape[2:])

    def optimism_profile(self) -> Tensor:
        """Return a map of mean 1, by which to spread an optimism that is known only as a mean."""
        variance = over_channels(self.noise.variance)
        return variance / per_item(mean(variance).clamp(min=tiny(variance)), variance)

    def of_the_pilot(self) -> Measurement:
        """Measure the pilot network, as if it were the model."""
        with black_box(partial(pilot_of, weights=self.weights), self.probe.y) as box:
            return self.measure(box)

    def pilots_flattery(self, distance: Tensor) -> Tensor:
        """Return by how much, (B,), a search may overrate the pilot against a fit at `distance`."""
        return torch.zeros_like(self.noise.mean_square)

    def corrected(self, measurements: list[Measurement]) -> tuple[Self, list[Measurement]]:
        """Improve the noise estimate by what models have left of the data, if it needs that."""
        return self, measurements

    def loss(self, model: ModelInTraining) -> Tensor:
        """Estimate the MSE of the whole batch, with a gradient and no host sync."""
        raise TypeError(f"{type(self).__name__} is no training loss")

    def take(self, rows: Sequence[int]) -> Self:
        """Pick rows."""
        if list(rows) == list(range(len(self.probe.y))):
            return self
        return replace(self, probe=self.probe.take(rows), noise=self.noise.take(rows))

    def findings(self, measurement: Measurement, found: Assessment) -> Findings:
        """Find what may put the estimate off. Where it is rough, name the one most likely cause."""
        noise, correlation, y = self.noise, self.correlation, self.probe.y
        mse, error, noisy = found.mse, found.standard_error, noise.mean_square > 0
        few = noisy & (noise.share * (y.numel() // len(y)) < constants.FEW_ENTRIES)
        enough = noisy & ~few
        rough = enough & (error > between(constants.ROUGH_SE, correlation) * mse)
        weak = enough & self._has_weak_noise()
        floored = noisy & ((found.unfloored < 0.5 * mse) | (~weak & (error > mse)))
        correlated = correlation > 0.5
        return {
            Finding.NO_NOISE: ~noisy,
            **{finding: holds & noisy for finding, holds in noise.findings.items()},
            **self._findings_of_the_law(mse),
            Finding.FEW_PIXELS: few,
            Finding.WEAK_NOISE: rough & weak,
            Finding.CORRELATED: rough & ~weak & correlated,
            Finding.ROUGH: rough & ~weak & ~correlated & ~floored,
            Finding.BELOW_RESOLUTION: floored,
            Finding.COARSE_MODEL: self._rounds_by(measurement, constants.COARSE_ROUNDING),
            Finding.HARMFUL: noisy & (mse > constants.HARMFUL * noise.mean_square),
        }

    def _has_weak_noise(self) -> Tensor | bool:
        return False

    def _findings_of_the_law(self, mse: Tensor) -> Findings:
        return {}

    # What all share.

    @cached_property
    def _winners(self) -> _Winners:
        return _Winners()

    def _probed(
        self,
        box: BlackBox,
        settings: Sequence[Setting] | None,
        fit: Tensor | None,
        directions: Callable[[int], Iterator[Tensor]],
    ) -> Measurement:
        """Probe the model along ``directions(n)``, which yields n draws at a time for one call."""
        probe = self.probe

        def model(perturbed: Tensor) -> Tensor:
            items, own = [*probe.items] * len(perturbed), settings and [*settings] * len(perturbed)
            return box(perturbed.flatten(0, 1), items, own).view_as(perturbed)

        fit = box(probe.y, probe.items, settings) if fit is None else fit
        # All the tiles of an item tell its rounding together, since a plain one shows none.
        tiles = len(fit) // len(set(probe.items))
        spacing = box.rounding.resolution(fit.reshape(len(fit) // tiles, -1))
        spacing = spacing.unsqueeze(1).expand(-1, tiles).flatten()
        together = max(1, box.chunk(probe.y) // len(fit))
        variance, reduced = self.noise.variance, box.rounding.is_half
        return probe.run(
            model, fit, variance, directions(together), spacing, reduced_precision=reduced
        )

    def unbiased_risk(self, fit: Tensor, optimism: Tensor) -> Tensor:
        """Map ``(y - f - bias)^2 - (w - bias)^2 + 2 optimism``."""
        misfit = self.noise.where_counted(squared_gap(self.probe.y, fit, self.noise.bias))
        return (misfit - self.noise.energy).add_(optimism, alpha=2)

    def floored(self, estimate: Tensor, measurement: Measurement) -> Tensor:
        """Raise an estimate to the least MSE that the measurement allows.

        By Cauchy-Schwarz that is ``optimism^2 / |w|^2``; and noise that gets through is error too.
        """
        optimism, total = mean(measurement.optimism), mean(self.noise.variance)
        slope = (optimism / total.clamp(min=tiny(total))).clamp(0, 1)
        least = torch.maximum(optimism * slope, mean(measurement.passed).minimum(optimism) / 2)
        return estimate.maximum(least.maximum(1e-4 * total))

    def of_the_input(self) -> Measurement:
        """Return the measurement of a model that does nothing."""
        variance, zero = over_channels(self.noise.variance), torch.zeros_like(self.noise.energy_se)
        return Measurement(self.probe.y, variance, variance, zero, zero)

    def _rounds_by(self, measurement: Measurement, share: float) -> Tensor:
        """Tell, (B,), if the model rounds by more than a `share` of the noise's deviation.

        Doing nothing to 8-bit data looks like that too, but is measured rightly at any step.
        """
        total = self.noise.mean_square
        coarse = (measurement.spacing / share).square() > total
        return coarse & (mean(measurement.optimism) < _IDLE * total)

    def scored(
        self, box: BlackBox, settings: list[Setting], average: Callable[[Tensor], Tensor]
    ) -> tuple[Measurement, list[float]]:
        """Measure each row and `average` its risk map, with more draws once the model rounds."""
        more = _MORE_DRAWS * self.probe.draws
        own = replace(self, probe=replace(self.probe, draws=more)) if box.rounds_coarsely else self

        def work() -> tuple[Measurement, Tensor]:
            measurement = own.measure(box, settings)
            scores = average(own.risk_map(measurement, searching=True))
            return measurement, torch.cat([scores, own._rounds_by(measurement, _JITTERS)])

        measurement, found = box.synchronised(work)
        scores, coarse = found[: -len(settings)], found[-len(settings) :]
        if box.rounds_coarsely or 2 * sum(coarse) <= len(coarse):
            return measurement, scores
        box.rounds_coarsely = True
        return self.scored(box, settings, average)

    def score(self, box: BlackBox, items: list[int], settings: list[Setting]) -> list[Score]:
        """Score one setting for each of some items, in one host sync."""
        measurement, scores = self.take(items).scored(box, settings, mean)
        self._winners.offer(len(self.probe.y), items, settings, scores, measurement)
        return list(map(Score, scores))

    def revised(self, box: BlackBox, best: list[Setting]) -> Estimator | None:
        """Look at a search's winners, and return a better estimator if it must be redone."""
        return None

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure one setting for each item, with no further call if these scored best."""
        return Estimate(self, self._winners.of(settings) or self.measure(box, settings))


def error_profile(risk_map: Tensor, optimism: Tensor) -> Tensor:
    """Map the squared error from an unbiased risk map, which is far too noisy by itself.

    The optimism, which is the error of an ideal denoiser, is sharp but misses any other bias. Of
    the rest only the broad trend is used.
    """
    sharp = smooth(optimism, 1).clamp_(min=0)
    return torch.maximum(sharp + smooth(risk_map - optimism, 7), sharp / 2)
