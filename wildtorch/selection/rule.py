"""The paper's rule: the wild bound on the MSE, with one pilot and the same signs for all."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.findings import Finding, Findings
from wildtorch.noise.pictures import is_image
from wildtorch.noise.pilot import pilot_residual
from wildtorch.risk.mse import raw_estimate
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.selection.choose import choose
from wildtorch.selection.curves import Curve, trace
from wildtorch.tensors import mean, per_item
from wildtorch.transfer import picker, sent
from wildtorch.wild.refit import wild_refits
from wildtorch.wild.signs import block_signs, make_signs, subkeys

RHO = 1.15


class Rule:
    """Bounds ``|y - f|^2 + 2 Opt - |w|^2`` from refits of the pilot's residual."""

    def __init__(self, box: BlackBox, problem: Problem, pilot: Tensor, checked: bool) -> None:
        self._box, self.problem, self._checked = box, problem, checked
        self._residual = problem.noise.where_counted(problem.y - pilot)
        paired = problem.noise.samples is not None
        self._draws = problem.draws + paired * (problem.draws % 2)
        draws = torch.arange(self._draws, device=pilot.device)
        self._keys = subkeys(subkeys(problem.keys, 0), draws)  # those of `refit`'s first item

    @classmethod
    def piloted(
        cls,
        box: BlackBox,
        problem: Problem,
        pilot: Tensor | None,
        candidates: list[Setting] | None,
        best_fit: Tensor | None = None,
    ) -> "Rule":
        """Take the user's pilot, or the network's, or else the fit of least estimated MSE.

        No single gamma suits uneven noise: its fit would leave detail in the residual where the
        noise is weak, and noise in the pilot where it is strong.
        """
        if (samples := problem.noise.samples) is not None:
            return cls(box, problem, problem.y - samples[:, : problem.y.shape[1]], True)
        checked = pilot is None and problem.noise.pilot_error is not None
        pilot = problem.noise.pilot if pilot is None else pilot
        if pilot is None and is_image(problem.y) and box.physics is None:
            pilot = problem.y - pilot_residual(problem.y)
        pilot = best_fit if pilot is None else pilot
        if pilot is None:
            problem, _, response = choose(box, problem, candidates)
            pilot = response.fit
        return cls(box, problem, pilot.detach().to(problem.y), checked)

    @property
    def findings(self) -> Findings:
        """Find what the rule does not allow for."""
        return {Finding.NOT_INDEPENDENT: self.problem.noise.correlation > 0.5}

    def _signs(self, draw: Tensor, _: Tensor) -> Tensor:
        like = self._residual
        if self.problem.noise.samples is None:
            return make_signs(self._keys.index_select(0, draw), like.shape[1:], like.dtype)
        # A true draw keeps its correlation only under signs that change seldom. It holds the
        # fit's own noise too, which cancels between a draw and the next, its opposite.
        signs = block_signs(self._keys.index_select(0, draw // 2), like)
        return signs * per_item(1 - 2 * (draw % 2), signs)

    def _chunk(self, items: Sequence[int], settings: Sequence[Setting], rho: Tensor) -> Tensor:
        problem, pick = self.problem, picker(items, rho.device)
        y, counted = pick(problem.y), problem.noise.counted
        fit = self._box(y, items, settings)
        optimism, _ = wild_refits(
            self._box, fit, pick(self._residual), rho.expand(len(y), -1), self._draws,
            self._signs, items=items, settings=settings,
        )  # fmt: skip
        misfit = (y - fit).square_() if counted is None else (y - fit).square_() * pick(counted)
        bounds = (mean(misfit) - pick(problem.noise.mean_square)).unsqueeze(1) + 2 * optimism.mean(
            2
        )
        return torch.cat([bounds, self._rough_error(fit, items).unsqueeze(1)], 1)

    def _rough_error(self, fit: Tensor, items: Sequence[int]) -> Tensor:
        """Return the risk by the twin or by the network's pilot, and 0 if there is neither."""
        noise, pick = self.problem.noise, picker(items, fit.device)
        if noise.centre is not None:
            part = self.problem.take(items)
            return raw_estimate(Response.by_twin(fit, part), part).clamp(min=0)
        if not self._checked or noise.pilot is None or noise.pilot_error is None:
            return fit.new_zeros(len(fit))
        gap = (fit - pick(noise.pilot)).square_()
        gap = gap if noise.counted is None else gap * pick(noise.counted)
        return mean(gap) + mean(pick(noise.pilot_error))

    def table(self, items: Sequence[int], settings: Sequence[Setting], rho: Tensor) -> Tensor:
        """Return (rows, R + 1): the bound at every `rho`, as a mean over draws, and a rough error.

        That is for `Curve.refute`: a model that is unstable on the refits can have any bound.
        """
        size = self._box.chunk(self.problem.y)
        rows = (slice(start, start + size) for start in range(0, len(items), size))
        return torch.cat([self._chunk(items[now], settings[now], rho) for now in rows])

    def scores(self, items: list[int], settings: list[Setting], rho: float) -> list[list[float]]:
        """Read the bounds at one scale, and the rough errors."""
        scale = sent([rho], self._residual.device, self._residual.dtype)
        _, found = self._box.reading(lambda: (None, self.table(items, settings, scale).flatten()))
        return [found[::2], found[1::2]]

    def curves(self, rho: float, candidates: list[Setting] | None) -> list[Curve]:
        """Trace each item's bound at one scale."""
        rough: dict[tuple[int, str], float] = {}

        def score(items: list[int], settings: list[Setting]) -> list[float]:
            bounds, errors = self.scores(items, settings, rho)
            rough.update(zip(zip(items, map(repr, settings), strict=True), errors, strict=True))
            return bounds

        curves = trace(score, self.problem.noise.mean_square.tolist(), candidates)
        for item, curve in enumerate(curves if rho >= 1 else ()):
            curve.refute([rough.get((item, repr(s)), math.inf) for s in curve.settings])
        return curves
