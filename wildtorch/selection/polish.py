"""Settle a choice that was made on few tiles, with three scores on many more pixels.

A small sample gets the shape of the risk curve right but tilts it. Two good scores measure the
tilt, and the third goes to the minimum of the corrected curve.
"""

import math

from wildtorch.blackbox.call import Setting
from wildtorch.selection.curves import Curve
from wildtorch.selection.scoring import Scorer
from wildtorch.selection.search import gamma_at, nearest, vertex

_APART = 0.08  # in log gamma, for a slope
_BEYOND = 0.25  # how far past the coarse curve's ends its parabola is trusted


def _positions(curve: Curve) -> dict[int, float]:
    """Place the candidates that worked in log gamma; empty if they lie on no such line."""
    gammas = {i: s for i, s in enumerate(curve.settings) if isinstance(s, float) and s > 0}
    if len(gammas) < len(curve.settings):
        return {}
    return {i: math.log(gamma) for i, gamma in gammas.items() if curve.scores[i] < math.inf}


def _next(curve: Curve, scored: dict[int, float], free: bool) -> int | None:
    """Pick the candidate to score well next; if `free`, it may be a new one."""
    place = _positions(curve)
    order = sorted(range(len(curve.scores)), key=curve.scores.__getitem__)
    order = [i for i in order if curve.scores[i] < math.inf]
    if len(scored) == 1 and place:
        apart = [i for i in order if abs(place[i] - place[next(iter(scored))]) > _APART]
        order = apart or order
    elif len(scored) == 2 and free and len(place) >= 3:
        line = sorted(place, key=place.__getitem__)
        middle = min(max(line.index(order[0]), 1), len(line) - 2)
        lowest = vertex([(place[i], curve.scores[i]) for i in line[middle - 1 : middle + 2]])
        ends = place[line[0]] - _BEYOND, place[line[-1]] + _BEYOND
        gamma = gamma_at(nearest(math.exp(min(max(lowest, ends[0]), ends[1]))))
        if gamma not in curve.settings:
            curve.add(gamma, math.inf)
        order = [curve.settings.index(gamma)]
    return next((i for i in order if i not in scored), None)


def _correct(curve: Curve, scored: dict[int, float]) -> None:
    """Shift and tilt the coarse curve through the good scores."""
    place = _positions(curve)
    gaps = [(place.get(i, 0.0), score - curve.scores[i]) for i, score in scored.items()]
    if len(gaps) <= 2 and all(math.isfinite(gap) for _, gap in gaps):
        (start, shift), (end, last) = gaps[0], gaps[-1]
        slope = (last - shift) / (end - start) if end != start else 0.0
        for i in range(len(curve.scores)):
            curve.scores[i] += shift + slope * (place.get(i, start) - start)
    for i, score in scored.items():
        curve.scores[i] = score if math.isfinite(score) else math.inf


def polish(curves: list[Curve], score: Scorer, *, free: bool) -> None:
    """Rescore each curve in place and fix its choice; `free` allows gammas not yet tried."""
    scored: list[dict[int, float]] = [{} for _ in curves]
    for _ in range(3):
        picks = {
            item: index
            for item, curve in enumerate(curves)
            if not curve.is_flat() and (index := _next(curve, scored[item], free)) is not None
        }
        if not picks:
            break
        settings: list[Setting] = [curves[item].settings[index] for item, index in picks.items()]
        for (item, index), value in zip(
            picks.items(), score(list(picks), settings).tolist(), strict=True
        ):
            scored[item][index] = value
            _correct(curves[item], scored[item])
    for curve, own in zip(curves, scored, strict=True):
        worked = [index for index in own if curve.scores[index] < math.inf]
        curve.chosen = min(worked, key=curve.scores.__getitem__, default=None)
