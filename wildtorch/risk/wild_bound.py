"""The wild bound of Wainwright (2025), with one pilot and the same signs for all candidates.

    wild_noise = signs * (y - pilot)
    shift = model(fit + rho * wild_noise) - fit
    bound = |y - fit|^2 - |w|^2 + 2 <wild_noise, shift>

With each fit as its own pilot, a model that does nothing would have no residual and the best score.

No fixed rho makes this a bound. The paper's Theorem 1 takes the scale at which the refit's radius
``|shift|`` matches the estimation error; `WildBound.matched` does so with an estimate of it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.box import BlackBox, require_finite
from wildtorch.blackbox.call import Setting
from wildtorch.checks import check_positive
from wildtorch.findings import Finding
from wildtorch.noise.description import Noise
from wildtorch.risk.estimator import Estimate, Pointwise, Score, Wrapper
from wildtorch.risk.sampling import Sample, Strata, is_worth_sampling
from wildtorch.risk.uncertainty import quantile
from wildtorch.tensors import mean, tiny
from wildtorch.transfer import picker, table, take
from wildtorch.wild.refit import wild_refits

Rho = float | Literal["auto"]


def check_rho(rho: Rho) -> Rho:
    """Refuse what is neither ``"auto"`` nor one positive number."""
    if isinstance(rho, str):
        if rho != "auto":
            raise ValueError(f"rho must be a positive number or 'auto', not {rho!r}")
        return rho
    if len(scales := check_positive(rho, "rho")) > 1:
        raise ValueError("this call takes one rho; use sweep for several")
    return scales[0]


class Refits(NamedTuple):
    """Means over the draws, and over all entries."""

    bound: Tensor  # (rows, R)
    square_radius: Tensor  # (rows, R)
    check: Tensor  # (rows,): a rough MSE that needs no refit, or zero


def score_at(rho: Rho, bound: float, check: float) -> Score:
    """Pair a bound with its check. Below rho 1, too low a bound is no fault of the model."""
    return Score(bound, check if rho == "auto" or rho >= 1 else 0.0)


def _first_crossing(scales: Tensor, values: Tensor, target: Tensor) -> Tensor:
    """Interpolate the least scale, (B,), at which `values`, (B, R), reach `target`; inf if none."""
    reached = values >= target.unsqueeze(1)
    after = reached.int().argmax(1, keepdim=True)
    pair = torch.cat([(after - 1).clamp(min=0), after], 1)
    low, high = values.gather(1, pair).unbind(1)
    share = ((target - low) / (high - low)).nan_to_num(1.0).clamp(0, 1)
    first, second = scales.expand_as(values).gather(1, pair).unbind(1)
    return first.lerp(second, share).masked_fill(~reached.any(1), torch.inf)


@dataclass(frozen=True)
class WildBound:
    """An `Estimator` that ranks settings by the wild bound, at a fixed `rho` or one near 1.

    The `reference` estimator supplies the noise energy, the signs and the winner's MSE. If
    `checked`, its `rough_risk` is the check by which unstable refits are rejected.
    """

    reference: Pointwise
    residual: Tensor  # zero where entries do not count
    rho: Rho
    checked: bool
    sample: Sample | None = None  # if it is refitted in the place of the whole images

    @property
    def noise(self) -> Noise:
        """Return the reference's noise estimate."""
        return self.reference.noise

    @cached_property
    def _search_rho(self) -> Tensor:
        """Return the scale, (B,), at which settings are ranked.

        A pilot keeps part of the noise, so its residual is too weak, and at rho 1 gamma comes out
        too low. ``"auto"`` takes the scale that gives the wild noise the energy of the real one.
        """
        energy = self.noise.mean_square
        if self.rho != "auto":
            return torch.full_like(energy, self.rho)
        shortfall = energy / mean(self.residual.square()).clamp(min=tiny(energy))
        return shortfall.sqrt().clamp(*constants.SEARCH_RHO_LIMITS)

    @cached_property
    def _residual_of_rows(self) -> Tensor:
        return self.residual if self.sample is None else self.sample.cut(self.residual)

    def on(self, sample: Sample) -> "WildBound":
        """Refit a sample of tiles in the place of each image."""
        return replace(self, sample=sample)

    def sampled_if_local(
        self, box: BlackBox, settings: list[Setting], fit: Tensor | None
    ) -> tuple["WildBound", Tensor | None]:
        """Turn to tiles if images are large and the model is local; also return the rows' fit."""
        whole = self.reference.probe
        if self.sample is None and is_worth_sampling(whole.y, box):
            fit = box(whole.y, whole.items, settings) if fit is None else fit
            sample, mse = (
                Strata(self.reference).sample(),
                self.reference.rough_risk(fit, whole.items),
            )
            with suppress(Exception):  # a model bound to one size; any other fault shows again
                on_tiles = sample.fit(box, settings)
                if all(sample.is_local(on_tiles, fit, mse, self.noise)):
                    return self.on(sample), on_tiles
        return self, fit

    def _of_rows(
        self,
        box: BlackBox,
        rows: Sequence[int],
        settings: Sequence[Setting],
        rhos: Tensor,
        fit: Tensor | None,
    ) -> Refits:
        estimator = self.reference if self.sample is None else self.sample.estimator
        noise, pick = estimator.noise, picker(rows, rhos.device)
        y, items = pick(estimator.probe.y), [estimator.probe.items[row] for row in rows]
        fit = box(y, items, settings) if fit is None else fit
        draws, signs = estimator.wild_signs(rows)
        residual = pick(self._residual_of_rows)
        optimism, radius = wild_refits(
            box, fit, residual, rhos, draws, signs, items=items, settings=settings
        )
        squares = (y - fit).square_()
        misfit = mean(squares if noise.counted is None else squares * pick(noise.counted))
        # `mean_square` is that of a whole image, also in the rows of its tiles.
        energy = pick(noise.mean_square) if self.sample is None else pick(self._tile_energies())
        check = estimator.rough_risk(fit, rows) if self.checked else torch.zeros_like(misfit)
        bound = (misfit - energy).unsqueeze(1) + 2 * optimism.mean(2)
        return Refits(bound, radius.square().mean(2), check)

    def _tile_energies(self) -> Tensor:
        """Map the noise energy to the tiles, so that it has the right weighted mean."""
        assert self.sample is not None
        own = mean(self.sample.estimator.noise.energy).view_as(self.sample.weights)
        return (own + (self.noise.mean_square - mean(self.noise.energy)).unsqueeze(1)).flatten()

    def refits(
        self,
        box: BlackBox,
        items: Sequence[int],
        settings: Sequence[Setting],
        rhos: Tensor,
        fit: Tensor | None = None,
    ) -> Refits:
        """Refit one setting for each of some items, at scales (R,) or (items, R)."""
        rows, rhos, sample = items, rhos.expand(len(items), -1), self.sample
        if sample is not None:
            rows, settings = sample.rows(items), sample.repeated(settings)
            rhos = rhos.unsqueeze(1).expand(-1, len(rows) // len(items), -1).flatten(0, 1)
        size = box.chunk(self._residual_of_rows)
        chunks = [
            self._of_rows(
                box, rows[now], settings[now], rhos[now], None if fit is None else fit[now]
            )
            for now in (slice(start, start + size) for start in range(0, len(rows), size))
        ]
        found = (
            chunks[0] if len(chunks) == 1 else Refits(*map(torch.cat, zip(*chunks, strict=True)))
        )
        if sample is None:
            return found
        weights = take(sample.weights, items).unsqueeze(2)
        means = [(x.view(*weights.shape[:2], -1) * weights).sum(1) for x in found]
        return Refits(means[0], means[1], means[2].squeeze(1))

    def score(self, box: BlackBox, items: list[int], settings: list[Setting]) -> list[Score]:
        """Bound one setting for each of some items, in one host sync."""

        def work() -> tuple[None, Tensor]:
            found = self.refits(box, items, settings, take(self._search_rho, items).unsqueeze(1))
            return None, torch.cat([found.bound.squeeze(1), found.check])

        _, found = box.synchronised(work)
        pairs = zip(found[: len(items)], found[len(items) :], strict=True)
        return [score_at(self.rho, *pair) for pair in pairs]

    def revised(self, box: BlackBox, best: list[Setting]) -> None:
        """Accept the search."""

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure one setting for each item by the reference."""
        measurement = self.reference.measure(box, settings)
        require_finite(measurement.optimism)
        return Estimate(self.reference, measurement)

    def matched(
        self, box: BlackBox, settings: list[Setting], fit: Tensor, limit: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the bound at the matched scale, that scale, and whether there is one; each (B,).

        `limit` is an upper limit on the MSE. The scale is the least at which the refit's radius is
        `MATCHED_RADIUS` times the limit's root, and the bound is no lower than the limit itself.
        """
        wild, own_fit = self.sampled_if_local(box, settings, fit)
        items, scales = range(len(fit)), table(constants.RHO_LADDER, fit)
        ladder = wild.refits(box, items, settings, scales, own_fit)
        radius = constants.MATCHED_RADIUS * limit.sqrt()
        by_radius = _first_crossing(scales, ladder.square_radius.sqrt(), radius)
        by_bound = _first_crossing(scales, ladder.bound, limit)
        rho = by_radius.maximum(by_bound)
        found, rho = rho.isfinite(), rho.clamp(max=constants.RHO_LADDER[-1])
        bound = wild.refits(box, items, settings, rho.unsqueeze(1), own_fit).bound.squeeze(1)
        return bound.fmax(limit), rho, found

    def bounding(
        self,
        box: BlackBox,
        estimate: Estimate,
        settings: list[Setting],
        rho: Rho,
        confidence: float,
    ) -> Estimate:
        """Give an estimate the wild bound at a fixed or at the matched scale as its bound."""
        fit, found = estimate.measurement.fit, estimate.estimator.assess(estimate.measurement)
        noisy = self.noise.mean_square > 0
        if rho == "auto":
            limit = found.mse + quantile(confidence) * found.standard_error
            bound, scale, is_matched = self.matched(box, settings, fit, limit)
            findings = {Finding.UNMATCHED: noisy & ~is_matched}
        else:
            scale = torch.full_like(found.mse, rho)
            bound = self.refits(box, range(len(fit)), settings, scale.unsqueeze(1), fit).bound
            bound, always = bound.squeeze(1), torch.ones_like(noisy)
            findings = {Finding.FIXED_RHO: always, Finding.NO_BOUND: noisy & (bound < found.mse)}
        return replace(
            estimate, findings={**estimate.findings, **findings}, wild_bound=(bound, scale)
        )


@dataclass(frozen=True)
class WithWildBound(Wrapper):
    """An `Estimator` that searches as another does, but reports the wild bound as its bound."""

    wild_bound_of: Callable[[Estimate], WildBound]
    rho: Rho
    confidence: float
    scored_by_bound: bool

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure one setting for each item, and refit it."""
        estimate = replace(self.inner.estimate(box, settings), scored_by_bound=self.scored_by_bound)
        wild = self.wild_bound_of(estimate)
        return wild.bounding(box, estimate, settings, self.rho, self.confidence)
