"""Fit the estimator's few constants, on scikit-image's pictures and the tuning pairs alone.

    python benchmarks/calibrate.py --data FOLDER --workers 2
    cp results/calibration.py wildtorch/calibration.py

Each case is measured once with neutral constants; the estimate and its uncertainties are linear in
them, so the fit needs no further call of a model.
"""

import itertools
from collections.abc import Iterable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from cases import FAMILIES, LEVELS, Case, pair_of
from common import TUNING, data_folder, denoiser, dncnn, markdown, options, publish
from pairs import is_tuning, listed
from resume import run_all

from wildtorch import calibration
from wildtorch.risk.estimate import measure
from wildtorch.risk.mse import Forms
from wildtorch.risk.options import Options
from wildtorch.risk.pose import pose
from wildtorch.risk.spread import quantile, spread_of
from wildtorch.tensors import mean
from wildtorch.trials.noises import seeded
from wildtorch.trials.oracle import minimise

Record = dict[str, Any]
FACTORS = (0.5, 0.75, 1, 1.33, 2)  # of the oracle's gamma
_TEXTURES = ("grass", "page")  # besides those of the tuning scoreboard
_NEUTRAL: Record = {"TRUST": 1, "DOUBT": (1, 1), "SLACK": (1, 1), "DISCORD": 1}
_BY_CASE = ("correlation", "anchored", "error_share")
_COVERED = 0.975  # by the 95% margin, since other pictures will be less like these
_LEAST_TRUST = 0.2  # with less, a model that beats the pilot would go unseen
_DISCORDS = (1, 1.5, 2)  # not less, since models unlike these may part the two forms further
_WARNED = (0.08, 0.15)  # of the estimates within 0.5 dB; the first kind has other warnings too

MODULE = '''"""Every number of the estimator that was fitted to data.

Written by ``benchmarks/calibrate.py``, from scikit-image's pictures under simulated noise and from
the tuning pairs named in ``benchmarks/pairs.py``. A pair of numbers holds for independent and for
correlated noise; between them goes the degree of correlation.
"""

TRUST = {TRUST}  # the weight of the wild form against the pilot's, under correlated noise
SEARCH_TRUST = {SEARCH_TRUST}  # its odds in a search, for a pilot that leaves all the noise
DOUBT = {DOUBT}  # times the network's own standard error
SLACK = {SLACK}  # the relative standard error of an optimism
DISCORD = {DISCORD}  # the standard error for each unit by which the two forms differ
WARNING_SPREAD = {WARNING_SPREAD}  # of the MSE: a larger standard error gets a warning
'''


def plan(data: Path | None) -> list[Case]:
    if data is None:
        return [Case("select", "camera", noise, 25, "tv", 48) for noise in FAMILIES[::6]]
    cases = [
        Case("select", picture, noise, LEVELS[(i + j) % 3], ("pretrained", "tv")[(i + j) // 2 % 2])
        for (i, picture), (j, noise) in itertools.product(enumerate(TUNING), enumerate(FAMILIES))
    ]
    cases += [
        Case("select", p, "gaussian", (5, 10)[i % 2], "pretrained") for i, p in enumerate(TUNING)
    ]
    cases += [Case("select", p, "gaussian", n, "pretrained") for p in _TEXTURES for n in LEVELS]
    return cases + [Case("real", p, "real", 0, "pretrained") for p in listed(data) if is_tuning(p)]


@torch.no_grad()
@patch.multiple(calibration, **_NEUTRAL)
def observe(case: Case, data: Path | None) -> Record:
    """Return both forms, their uncertainties and the truth, for candidates around the best."""
    pair, settings = pair_of(case, data), Options(generator=seeded(case))
    y, model = pair.y, denoiser(case.denoiser, pair.y.shape[1])
    problem = pose(y, settings, None)

    def terms(candidate: Any) -> Record:
        response = measure(candidate, y, problem, settings)
        forms = Forms.of(response.fit, response.optimism, problem)
        assert forms.steady is not None
        found = {"wild": mean(forms.wild), "steady": mean(forms.steady)}
        found |= spread_of(response, problem, forms, found["steady"])._asdict()
        return {"true": pair.error(response.fit)} | {k: v.item() for k, v in found.items()}

    best = minimise(lambda gamma: pair.error(model(y, gamma)), 1.3 * pair.error(y) ** 0.5, 6)
    factors = FACTORS if case.noise in ("real", "correlated") else (1,)
    candidates = [terms(lambda u, f=f: model(u, f * best)) for f in factors]
    if data is not None and case.noise == "real" and y.shape[1] == 3:
        candidates.append(terms(dncnn(data / "weights" / "phone_dncnn.pth")))
    noise = {name: getattr(problem.noise, name).item() for name in _BY_CASE}
    return {"case": asdict(case), **noise, "candidates": candidates}


def _table(records: Iterable[Record]) -> dict[str, np.ndarray]:
    """List the candidates within 1.5 dB of their case's best gamma: the ones that get reported."""
    rows = [
        candidate | {name: record[name] for name in _BY_CASE}
        for record in records
        for candidate in record["candidates"]
        if candidate["true"] < 1.41 * min(c["true"] for c in record["candidates"][: len(FACTORS)])
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _estimates(terms: Record, trust: float) -> tuple[Any, Any]:
    weight = 1 + (trust - 1) * terms["correlation"] * terms["anchored"]
    steady = terms["steady"]
    return np.maximum(steady + weight * (terms["wild"] - steady), 0.1 * steady), weight


def _judged(record: Record, trust: float, count: int | None = None) -> tuple[float, float]:
    """Return the regret among the first `count` candidates, and their mean error, as logs."""
    own = [c | {name: record[name] for name in _BY_CASE} for c in record["candidates"][:count]]
    truth = np.array([c["true"] for c in own])
    guess = np.array([_estimates(c, trust)[0] for c in own])
    return np.log(truth[guess.argmin()] / truth.min()), np.abs(np.log(guess / truth)).mean()


def _fit_trust(records: list[Record]) -> float:
    """Weigh the forms so as to lose least among models, and in the PSNR at a quarter the price."""

    def loss(trust: float) -> float:
        return sum(regret + error / 4 for regret, error in (_judged(r, trust) for r in records))

    return min((n / 20 for n in range(round(20 * _LEAST_TRUST), 21)), key=loss)


def _fit_search(records: list[Record], trust: float) -> float:
    """Weigh them so as to lose least among gammas."""

    def loss(odds: float) -> float:
        weights = (max(trust, 1 - 1 / (1 + odds * r["error_share"])) for r in records)
        return sum(_judged(r, w, len(FACTORS))[0] for r, w in zip(records, weights, strict=True))

    return min((0, 1, 2, 3, 4, 6, 8), key=loss)


def _spreads(table: Record, trust: float, doubt: Any, slack: Any, discord: float) -> np.ndarray:
    weight = _estimates(table, trust)[1]
    parts = (
        weight * table["chance"],
        doubt * table["energy"],
        weight * slack * table["optimism"],
        weight * discord * table["discord"],
    )
    return np.linalg.norm(parts, axis=0)


def _fit_spread(table: Record, trust: float, discords: Iterable[float]) -> tuple[float, ...]:
    """Find the doubt, slack and discord whose margin is the best quantile of the error.

    Errors of either sign count, since those of other pictures may have the other one.
    """
    mse = _estimates(table, trust)[0]

    def loss(constants: tuple[float, ...]) -> float:
        margin = quantile(0.95) * _spreads(table, trust, *constants)
        miss = (np.abs(table["true"] - mse) - margin) / mse
        return float(np.maximum(_COVERED * miss, (_COVERED - 1) * miss).mean())

    doubts, slacks = [n / 10 for n in range(3, 41)], (0.02, 0.05, 0.1, 0.2, 0.3, 0.5)
    return min(itertools.product(doubts, slacks, discords), key=loss)


def _warning_spread(table: Record, warned: float, trust: float, *constants: float) -> float:
    """Return the relative spread that few of the good estimates exceed."""
    mse = _estimates(table, trust)[0]
    off = np.abs(10 * np.log10(mse / table["true"]))
    relative = _spreads(table, trust, *constants) / mse
    return float(np.quantile(relative[off <= max(0.5, off.min())], 1 - warned))


def fitted(records: list[Record]) -> Record:
    plain, coloured = ([r for r in records if (r["correlation"] > 0.5) == c] for c in (False, True))
    trust = _fit_trust(coloured)
    *high, discord = _fit_spread(_table(coloured), trust, _DISCORDS)
    *low, _ = _fit_spread(_table(plain), trust, [discord])
    limits = (
        _warning_spread(_table(r), warned, trust, *c, discord)
        for r, warned, c in zip((plain, coloured), _WARNED, (low, high), strict=True)
    )
    return {
        "TRUST": trust,
        "SEARCH_TRUST": _fit_search(coloured, trust),
        "DOUBT": (low[0], high[0]),
        "SLACK": (low[1], high[1]),
        "DISCORD": discord,
        "WARNING_SPREAD": tuple(round(limit, 2) for limit in limits),
    }


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    args = parser.parse_args()
    data = None if args.quick else data_folder(args)
    folder = args.out / "calibrate-cases"
    constants = fitted(run_all(partial(observe, data=data), plan(data), folder, args.workers))
    publish(args.out, "calibrate", constants, markdown(["constant", "value"], constants.items()))
    (args.out / "calibration.py").write_text(MODULE.format(**constants))


if __name__ == "__main__":
    main()
