"""Trace the risk of each item over candidates, given or searched for."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from wildtorch.blackbox.box import describe
from wildtorch.blackbox.call import Setting, named
from wildtorch.blackbox.chunks import is_out_of_memory
from wildtorch.checks import Numbers, check_numbers
from wildtorch.findings import Finding, Notice
from wildtorch.selection.scoring import Scorer
from wildtorch.selection.search import Search, gamma_at

Gammas = Numbers | Mapping[str, Numbers] | None

_FLAT = 1e-3  # of the noise variance


def candidates_of(gammas: Gammas) -> list[Setting] | None:
    """Check a list of gammas or a grid of named parameters, and list its settings."""
    if gammas is None:
        return None
    if not isinstance(gammas, Mapping):
        return list(dict.fromkeys(check_numbers(gammas, "gammas")))
    if not gammas:
        raise ValueError("gammas is empty; name at least one parameter")
    axes = []
    for name, values in gammas.items():
        numbers = check_numbers(values, f"gammas[{name!r}]")
        whole = isinstance(values, list | tuple | range) and all(type(v) is int for v in values)
        axes.append([int(n) for n in numbers] if whole else numbers)  # such as an iteration count
    return [dict(zip(gammas, point, strict=True)) for point in itertools.product(*axes)]


@dataclass
class Curve:
    """The candidates tried for one item. A score is infinite where the model failed."""

    noise_var: float
    settings: list[Setting] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    refuted: list[Setting] = field(default_factory=list)  # these have infinite scores too

    def add(self, setting: Setting, score: float) -> None:
        """Record one candidate."""
        self.settings.append(setting)
        self.scores.append(score if math.isfinite(score) else math.inf)

    def refute(self, errors: list[float]) -> None:
        """Strike out each winner that rough `errors` show to be twice as bad as another candidate.

        Only a score below its own rough error is struck: one above may just be cautious.
        """
        usable = [e for e, score in zip(errors, self.scores, strict=True) if score < math.inf]
        for at in sorted(range(len(errors)), key=self.scores.__getitem__)[: len(usable)]:
            if not errors[at] > max(2 * min(usable), self.scores[at]):
                return
            self.scores[at] = math.inf
            self.refuted.append(self.settings[at])

    def is_flat(self) -> bool:
        """Tell whether the candidates that worked all score alike."""
        scores = [score for score in self.scores if score < math.inf]
        return len(scores) > 1 and max(scores) - min(scores) <= _FLAT * self.noise_var

    @property
    def best(self) -> Setting:
        """Return the setting of least score; on a flat curve, the first that worked."""
        least = min(self.scores)
        if least == math.inf:
            raise ValueError(
                f"the model returned NaN or infinite values at {describe(self.settings[0])} and "
                "at every other candidate; check the model, or pass gammas= where it works"
            )
        limit = least + _FLAT * self.noise_var * self.is_flat()
        return next(
            s for s, score in zip(self.settings, self.scores, strict=True) if score <= limit
        )

    def notices(self) -> tuple[Notice, ...]:
        """Say what is wrong with this curve."""
        notes = []
        failed = [
            s for s, score in zip(self.settings, self.scores, strict=True) if score == math.inf
        ]
        if self.refuted:
            notes.append(Finding.REFUTED.notice(setting=describe(self.refuted[0])))
        if failed := [setting for setting in failed if setting not in self.refuted]:
            notes.append(Finding.MODEL_FAILED.notice(setting=describe(failed[0])))
        if self.is_flat():
            return (*notes, Finding.FLAT_CURVE.notice())
        for name, value in named(self.best).items():
            tried = [named(setting)[name] for setting in self.settings]
            if min(tried) < max(tried) and value in (min(tried), max(tried)):
                side = "lower" if value == min(tried) else "upper"
                notes.append(Finding.AT_EDGE.notice(name=name, side=side))
        return tuple(notes)


def trace_candidates(
    score: Scorer, noise_vars: list[float], candidates: list[Setting]
) -> list[Curve]:
    """Score every candidate on every item."""
    curves = [Curve(noise_var) for noise_var in noise_vars]
    items = list(range(len(curves)))
    for setting in candidates:
        for curve, value in zip(curves, score(items, [setting] * len(items)), strict=True):
            curve.add(setting, value)
    return curves


class _Forgiving:
    """Scores a gamma that the model refuses as infinite, since the search may stray far."""

    def __init__(self, score: Scorer) -> None:
        self._score = score
        self._worked: tuple[int, Setting] | None = None

    def __call__(self, items: list[int], gammas: list[Setting]) -> list[float]:
        try:
            scores = self._score(items, gammas)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            self._require_a_working_gamma(items[0], error)
            if len(items) == 1:
                return [math.inf]
            return [self([item], [gamma])[0] for item, gamma in zip(items, gammas, strict=True)]
        self._worked = (items[0], gammas[0])
        return scores

    def _require_a_working_gamma(self, item: int, error: Exception) -> None:
        """Raise `error` if the fault is the model's own and not this gamma's."""
        for trial in [self._worked] if self._worked else [(item, 1.0), (item, 0.05), (item, 20.0)]:
            try:
                self._score([trial[0]], [trial[1]])
            except Exception:
                continue
            self._worked = trial
            return
        raise error


def trace_search(score: Scorer, noise_vars: list[float]) -> list[Curve]:
    """Run each item's search, scoring one round of proposals at a time."""
    curves = [Curve(noise_var) for noise_var in noise_vars]
    searches = [Search(math.sqrt(noise_var)) for noise_var in noise_vars]
    forgiving = _Forgiving(score)
    while True:
        points = {
            item: point
            for item, search in enumerate(searches)
            # Without noise there is nothing to search for: one weak gamma will do.
            if (noise_vars[item] > 0 or not search.scores)
            and (point := search.propose()) is not None
        }
        if not points:
            return curves
        gammas: list[Setting] = [gamma_at(point) for point in points.values()]
        scores = forgiving(list(points), gammas)
        for (item, point), gamma, value in zip(points.items(), gammas, scores, strict=True):
            curves[item].add(gamma, value)
            searches[item].scores[point] = curves[item].scores[-1] / (noise_vars[item] or 1.0)


def trace(score: Scorer, noise_vars: list[float], candidates: list[Setting] | None) -> list[Curve]:
    """Score the given candidates, or search if there are none."""
    if candidates is None:
        return trace_search(score, noise_vars)
    return trace_candidates(score, noise_vars, candidates)
