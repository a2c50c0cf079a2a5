"""Fit a profile's few corrections to pairs that its network did not learn from.

There may be only one or two, so each fit is drawn towards a prior by about as much as one or two
pairs would move it.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from wildtorch.calibration.trials import LEAST_MSE, Observation
from wildtorch.noise.profile import Corrections

_PRIOR = Corrections(noise_gap=0.02)
_OF_THE_SEARCH, _OF_THE_WEIGHT = 0.1, 0.3  # the strengths of their priors
# A few pairs can show that SURE fails, but hardly that it will hold on other pictures.
_MOST_WEIGHT = 0.35
_NEAR_THE_BEST = 0.5  # a gamma that is worse by this share has 1 / e of the say
_PRIOR_PAIRS = 3  # of the spreads
_Z = NormalDist().inv_cdf(0.95)


class _Best(NamedTuple):
    """The `Terms` of each case at its best gamma, and the rest of its `Observation`."""

    true: np.ndarray
    misfit: np.ndarray
    optimism: np.ndarray
    distance: np.ndarray
    said_error: np.ndarray
    pilot_error: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, seen: Sequence[Observation]) -> "_Best":
        rows = []
        for own in seen:
            best, least = min(own.candidates), LEAST_MSE * own.noise
            errors = (max(x, least) for x in (own.said_error, own.pilot_error, own.variance))
            rows.append([max(best.true, least), *best[1:], *errors])
        return cls(*np.array(rows).T)


def _ranking_error(seen: Observation, weight: float) -> float:
    """Tell how much the risk's error varies among the good gammas, which misleads a search."""
    true, misfit, optimism, distance = np.array(seen.candidates).T
    unit = max(true.min(), LEAST_MSE * seen.noise)
    say = np.exp((true.min() - true) / (_NEAR_THE_BEST * unit))
    error = ((1 - weight) * distance + weight * (misfit + 2 * optimism) - true) / unit
    return math.sqrt(np.average((error - np.average(error, weights=say)) ** 2, weights=say))


def _search_weight(seen: Sequence[Observation], pairs: int) -> float:
    def loss(weight: float) -> float:
        error = np.mean([_ranking_error(own, weight) for own in seen])
        return pairs * float(error) + _OF_THE_SEARCH * (weight - _PRIOR.search_weight) ** 2

    return float(min(np.linspace(0, _MOST_WEIGHT, 5), key=loss))


def _spread(errors: np.ndarray, pairs: int, prior: float) -> float:
    """Return their root mean square; one degree of freedom went into their centre."""
    total = pairs * np.mean(np.minimum(errors**2, 1)) + _PRIOR_PAIRS * prior**2
    return math.sqrt(total / (pairs - 1 + _PRIOR_PAIRS))


def fitted(by_pair: Sequence[Sequence[Observation]]) -> Corrections:
    """Fit them to each pair's parts. Medians keep a bad pair from moving the rest."""
    seen, pairs = [own for parts in by_pair for own in parts if own.noise > 0], len(by_pair)
    if not seen:
        return _PRIOR
    best, trust = _Best.of(seen), pairs / (pairs + 1)
    # A pilot errs more on new pairs than on its own, by a share of the noise; V may even be zero.
    factor = min(1, np.median(best.pilot_error / best.said_error)) ** trust
    unseen = max(0, np.median((best.pilot_error - best.said_error) / best.variance))
    error, sure = factor * best.said_error + unseen * best.variance, best.misfit + 2 * best.optimism
    energy = np.median((sure - best.true) / error)
    sure = sure - energy * error

    reach = 2 * np.sqrt(best.distance * error)
    leads = (best.distance + error - best.true) / np.maximum(reach, 0.1 * error)
    lead = np.clip(trust * np.median(leads), -0.5, 0.95)
    plug_in = best.distance + error - lead * reach

    # The weight of least squares in the relative error.
    miss, gap = best.true - plug_in, sure - plug_in
    pull = pairs * np.mean(miss * gap / best.true**2) + _OF_THE_WEIGHT * _PRIOR.sure_weight
    weight = pull / (pairs * np.mean((gap / best.true) ** 2) + _OF_THE_WEIGHT)
    weight = np.clip(weight, 0, _MOST_WEIGHT)
    estimate = np.maximum(plug_in + weight * gap, 0.1 * plug_in)
    spread = _spread(np.log(estimate / best.true), pairs, math.log1p(_Z * _PRIOR.relative_se) / _Z)
    values = {
        "error": factor,
        "unseen": unseen,
        "energy": energy,
        "lead": lead,
        "sure_weight": weight,
        "search_weight": _search_weight(seen, pairs),
        "usual_gap": _spread(gap / plug_in, pairs, _PRIOR.usual_gap),
        "noise_gap": _spread(gap / best.variance, pairs, _PRIOR.noise_gap),
        "relative_se": math.expm1(_Z * spread) / _Z,  # the errors are about log-normal
    }
    return Corrections(**{name: float(value) for name, value in values.items()})
