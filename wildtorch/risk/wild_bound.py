"""The wild bound of Wainwright (2025), with one pilot and the same signs for all candidates.

    wild_noise = signs * (y - pilot)
    shift = model(fit + rho * wild_noise) - fit
    bound = |y - fit|^2 - |w|^2 + 2 <wild_noise, shift>

With each fit as its own pilot, a model that does nothing would have no residual and the best score.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox, require_finite
from wildtorch.blackbox.call import Setting
from wildtorch.findings import Finding, Findings
from wildtorch.noise.description import Noise
from wildtorch.risk.estimator import Estimate, Pointwise, Score, Wrapper
from wildtorch.tensors import mean
from wildtorch.transfer import picker, sent
from wildtorch.wild.refit import wild_refits


class WildBound:
    """An `Estimator` that ranks settings by the wild bound at `rho`.

    The `reference` estimator supplies the noise energy, and the MSE of the setting that wins.
    If `checked`, its `rough_risk` is the check by which unstable refits are rejected.
    """

    def __init__(self, reference: Pointwise, residual: Tensor, rho: float, checked: bool) -> None:
        self.reference, self.rho, self._checked = reference, rho, checked
        self._residual = reference.noise.where_counted(residual)
        self._draws, self._signs = reference.wild_signs()
        self._known: dict[tuple[int, str], Score] = {}

    @property
    def noise(self) -> Noise:
        """Return the reference's noise estimate."""
        return self.reference.noise

    @property
    def findings(self) -> Findings:
        """Find what the bound does not allow for: its signs make any noise independent."""
        return {Finding.NOT_INDEPENDENT: self.reference.correlation > 0.5}

    def _chunk(
        self, box: BlackBox, items: Sequence[int], settings: Sequence[Setting], rhos: Tensor
    ) -> Tensor:
        noise, pick = self.noise, picker(items, rhos.device)
        y = pick(self.reference.probe.y)
        fit = box(y, items, settings)
        optimism, _ = wild_refits(
            box, fit, pick(self._residual), rhos.expand(len(y), -1), self._draws, self._signs,
            items=items, settings=settings,
        )  # fmt: skip
        squares = (y - fit).square_()
        misfit = mean(squares if noise.counted is None else squares * pick(noise.counted))
        bounds = (misfit - pick(noise.mean_square)).unsqueeze(1) + 2 * optimism.mean(2)
        check = self.reference.rough_risk(fit, items) if self._checked else torch.zeros_like(misfit)
        return torch.cat([bounds, check.unsqueeze(1)], 1)

    def table(
        self, box: BlackBox, items: Sequence[int], settings: Sequence[Setting], rhos: Tensor
    ) -> Tensor:
        """Return (rows, R + 1): the bound at each of `rhos`, averaged over draws, and the check."""
        size = box.chunk(self._residual)
        rows = (slice(start, start + size) for start in range(0, len(items), size))
        return torch.cat([self._chunk(box, items[now], settings[now], rhos) for now in rows])

    def score(self, box: BlackBox, items: list[int], settings: list[Setting]) -> list[Score]:
        """Bound one setting for each of some items; none is refitted twice."""
        keys = list(zip(items, map(repr, settings), strict=True))
        if not all(key in self._known for key in keys):
            rhos = sent([self.rho], self._residual.device, self._residual.dtype)
            _, found = box.synchronised(
                lambda: (None, self.table(box, items, settings, rhos).flatten())
            )
            scores = (
                score_at(self.rho, *pair) for pair in zip(found[::2], found[1::2], strict=True)
            )
            self._known.update(zip(keys, scores, strict=True))
        return [self._known[key] for key in keys]

    def bounds(self, box: BlackBox, settings: list[Setting]) -> Tensor:
        """Return the bound, (B,), of one setting for each item."""
        scores = self.score(box, list(range(len(settings))), settings)
        return sent([score.value for score in scores], self._residual.device, self._residual.dtype)

    def revised(self, box: BlackBox, best: list[Setting]) -> None:
        """Accept the search."""

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure one setting for each item by the reference."""
        measurement = self.reference.measure(box, settings)
        require_finite(measurement.optimism)
        return Estimate(self.reference, measurement, self.findings, self.bounds(box, settings))


def score_at(rho: float, bound: float, check: float) -> Score:
    """Pair a bound with its check. Below rho 1, too low a bound is no fault of the model."""
    return Score(bound, check if rho >= 1 else 0.0)


@dataclass(frozen=True)
class WithWildBound(Wrapper):
    """An `Estimator` that searches as another does, but reports the wild bound as its bound."""

    wild_bound_of: Callable[[Estimate], WildBound]

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure one setting for each item, and refit it."""
        estimate = self.inner.estimate(box, settings)
        wild = self.wild_bound_of(estimate)
        bounds = wild.bounds(box, settings)
        fixed = {Finding.FIXED_RHO: torch.ones_like(bounds, dtype=torch.bool)}
        findings = {**estimate.findings, **wild.findings, **fixed}
        return replace(estimate, findings=findings, wild_bound=(bounds, wild.rho))
