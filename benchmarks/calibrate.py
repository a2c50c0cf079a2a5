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
from common import (
    TUNING,
    data_folder,
    denoiser,
    dncnn,
    markdown,
    minimise,
    options,
    publish,
    seeded,
)
from pairs import is_tuning, listed
from resume import run_all

from wildtorch import calibration
from wildtorch.risk.estimate import measure
from wildtorch.risk.mse import pilot_form, wild_form
from wildtorch.risk.options import Options
from wildtorch.risk.problem import pose
from wildtorch.risk.spread import quantile, spread_of

Record = dict[str, Any]
FACTORS = (0.5, 0.75, 1, 1.33, 2)  # of the oracle's gamma
_NEUTRAL: Record = {"TRUST": 1, "DOUBT": (1, 1), "SLACK": (1, 1), "DISCORD": 1}
_COVERED = 0.975  # by the 95% margin, since other pictures will be less like these
_LEAST_TRUST = 0.2  # with less, a model that beats the pilot would go unseen
_WARNED = 0.15  # of the estimates that are within 0.5 dB, under either kind of noise

MODULE = '''"""Every number of the estimator that was fitted to data.

Written by ``benchmarks/calibrate.py``, from scikit-image's pictures under simulated noise and from
the tuning pairs named in ``benchmarks/pairs.py``. A pair of numbers holds for independent and for
correlated noise; between them goes the degree of correlation.
"""

TRUST = {TRUST}  # the weight of the wild form against the pilot's, under correlated noise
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
        wild, steady = wild_form(response, problem), pilot_form(response, problem.noise)
        assert steady is not None
        wild, steady = wild.mean()[None], steady.mean()[None]
        found = {"wild": wild, "steady": steady} | spread_of(
            response, problem, wild, steady
        )._asdict()
        return {"true": pair.error(response.fit)} | {k: v.item() for k, v in found.items()}

    best = minimise(lambda gamma: pair.error(model(y, gamma)), 1.3 * pair.error(y) ** 0.5, 6)
    factors = FACTORS if case.noise in ("real", "correlated") else (1,)
    candidates = [terms(lambda u, f=f: model(u, f * best)) for f in factors]
    if data is not None and case.noise == "real" and y.shape[1] == 3:
        candidates.append(terms(dncnn(data / "weights" / "phone_dncnn.pth")))
    correlation = problem.noise.correlation.item()
    return {"case": asdict(case), "correlation": correlation, "candidates": candidates}


def _table(records: Iterable[Record]) -> dict[str, np.ndarray]:
    """List the candidates within 1.5 dB of their case's best gamma: the ones that get reported."""
    rows = [
        candidate | {"correlation": record["correlation"]}
        for record in records
        for candidate in record["candidates"]
        if candidate["true"] < 1.41 * min(c["true"] for c in record["candidates"][: len(FACTORS)])
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _estimates(terms: Record, trust: float) -> tuple[Any, Any]:
    weight = 1 + (trust - 1) * terms["correlation"] ** 2
    steady = terms["steady"]
    return np.maximum(steady + weight * (terms["wild"] - steady), 0.1 * steady), weight


def _fit_trust(records: list[Record]) -> float:
    """Weigh the forms so as to lose least in the choice, and in the PSNR at a quarter the price."""

    def loss(trust: float) -> float:
        total = 0.0
        for record in records:
            own = [c | {"correlation": record["correlation"]} for c in record["candidates"]]
            truth = np.array([c["true"] for c in own])
            guess = np.array([_estimates(c, trust)[0] for c in own])
            total += np.log(truth[guess.argmin()] / truth.min())
            total += np.abs(np.log(guess / truth)).mean() / 4
        return total

    return min((n / 20 for n in range(round(20 * _LEAST_TRUST), 21)), key=loss)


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


def _warning_spread(table: Record, trust: float, *constants: float) -> float:
    """Return the relative spread that few of the good estimates exceed."""
    mse = _estimates(table, trust)[0]
    off = np.abs(10 * np.log10(mse / table["true"]))
    relative = _spreads(table, trust, *constants) / mse
    return float(np.quantile(relative[off <= max(0.5, off.min())], 1 - _WARNED))


def fitted(records: list[Record]) -> Record:
    plain, coloured = ([r for r in records if (r["correlation"] > 0.5) == c] for c in (False, True))
    trust = _fit_trust(coloured)
    *high, discord = _fit_spread(_table(coloured), trust, (0, 0.5, 1, 1.5, 2))
    *low, _ = _fit_spread(_table(plain), trust, [discord])
    limits = (
        _warning_spread(_table(r), trust, *c, discord) for r, c in ((plain, low), (coloured, high))
    )
    return {
        "TRUST": trust,
        "DOUBT": (low[0], high[0]),
        "SLACK": (low[1], high[1]),
        "DISCORD": discord,
        "WARNING_SPREAD": round(max(limits), 2),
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
