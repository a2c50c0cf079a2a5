"""Switch off each special case in turn, and see what it was worth.

    python benchmarks/ablation.py --data FOLDER --workers 2

Those of the estimator run on the tuning pictures and pairs, at 128x128. Those for untidy pictures
run through `denoise_file` on the files in `hard/` that have a truth. Both use the bundled network.
"""

import itertools
import math
import tempfile
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import numpy as np
import tifffile
import torch
from cases import FAMILIES, LEVELS, Case, pair_of
from common import TUNING, data_folder, decibels, denoiser, markdown, options, publish
from pairs import is_tuning, listed
from PIL import Image
from resume import run_all

import wildtorch as wt
from wildtorch import constants
from wildtorch.noise import network
from wildtorch.pipeline import storing
from wildtorch.preprocess import anomalies
from wildtorch.risk.sure import SureWithPilot
from wildtorch.trials.cases import seeded

Switch = Callable[[], AbstractContextManager[Any]]
_OF_METADATA = 48  # pixels a side: such files test only what a format keeps
_LEAST_MSE = 1e-6  # of the input's, for pictures that come back exact


def setting(owner: object, name: str, value: object) -> Switch:
    return lambda: patch.object(owner, name, value)


def nothing_from(owner: object, name: str) -> Switch:
    """Make a function find nothing."""
    function = getattr(owner, name)

    def silenced(*arguments: Any) -> Any:
        found = function(*arguments)
        return tuple(map(torch.zeros_like, found)) if isinstance(found, tuple) else found * False

    return setting(owner, name, silenced)


ESTIMATOR: dict[str, Switch] = {
    "the control variate": setting(SureWithPilot, "with_control_variate", lambda own: own),
    "the plug-in risk": setting(constants, "SURE_WEIGHT", 1),
    "SURE's greater weight in a search": setting(constants, "SEARCH_ODDS", 0),
    "outliers as known": nothing_from(network, "_outliers"),
    "the bias of clipping": nothing_from(network, "clipping"),
    "the wider bound under heavy tails": setting(constants, "HEAVY_TAIL_FACTOR", 0),
    "the wider bound under disagreement": setting(constants, "DISAGREEMENT_SE", 0),
}
UNTIDY: dict[str, Switch] = {
    "areas without noise": nothing_from(anomalies, "_flat_areas"),
    "drawings": nothing_from(anomalies, "_drawn"),
    "thin strokes": setting(anomalies, "_THIN", math.inf),
    "extreme pixels": nothing_from(anomalies, "extreme_pixels"),
    "extreme pixels by a gap": nothing_from(anomalies, "_apart"),
    "mosaics": nothing_from(anomalies, "is_mosaic"),
    "unequal channels": nothing_from(anomalies, "is_unequal"),
    "the total of low counts": setting(storing, "_LOW_COUNTS", 0),
}


def _values(path: Path) -> np.ndarray:
    read: Any = {".npy": np.load, ".png": Image.open}.get(path.suffix, tifffile.imread)
    return np.asarray(read(path), np.float64)


def _of_file(path: Path) -> tuple[float, float, float]:
    clean, noisy = (
        np.load(path.parent / "clean" / f"{path.stem}.npy"),
        _values(path),
    )
    with tempfile.TemporaryDirectory() as folder:
        rows = wt.denoise_file(path, Path(folder, path.name), device="cpu")
        output = _values(Path(folder, path.name))
    # Hot pixels and fills are no noise; what matters is the rest.
    errors = np.abs(noisy - clean)
    rest = errors <= 20 * np.quantile(errors, 0.75)
    true = max(np.square(output - clean)[rest].mean(), _LEAST_MSE * np.square(errors[rest]).mean())
    return true, fmean(row["mse"] for row in rows), fmean(row["bound"] for row in rows)


def _of_case(case: Case, data: Path | None) -> tuple[float, float, float]:
    pair = pair_of(case, data)
    risk = wt.select(denoiser(case.denoiser, pair.y.shape[1]), pair.y, generator=seeded(case)).risk
    return pair.error(risk.denoised), risk.mse.item(), risk.bound.item()


@torch.no_grad()
def measure(job: tuple[str, Case | Path], data: Path | None) -> dict[str, Any]:
    off, case = job
    with (ESTIMATOR | UNTIDY).get(off, nullcontext)(), warnings.catch_warnings(action="ignore"):
        found = _of_file(case) if isinstance(case, Path) else _of_case(case, data)
    return dict(zip(("true", "mse", "bound"), (max(x, 1e-12) for x in found), strict=True))


def table(
    switches: dict[str, Switch], cases: list[Any], run: Callable[..., Any]
) -> list[list[Any]]:
    found = {off: run([(off, case) for case in cases]) for off in ("nothing", *switches)}
    rows = []
    for off, own in found.items():
        lost = [decibels(a["true"] / b["true"]) for a, b in zip(own, found["nothing"], strict=True)]
        errors = [abs(decibels(record["mse"] / record["true"])) for record in own]
        covered = sum(record["bound"] >= record["true"] for record in own)
        rows.append(
            [off, fmean(lost), max(lost), fmean(errors), max(errors), f"{covered}/{len(own)}"]
        )
    return rows


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    args = parser.parse_args()
    data, files = None if args.quick else data_folder(args), []
    cases = [Case("select", "camera", "clipped", 50, "tikhonov", 32)]
    if data is not None:
        cases = [
            Case("select", picture, noise, LEVELS[(i + j) % 3], "pretrained", 128)
            for (i, picture), (j, noise) in itertools.product(
                enumerate(TUNING), enumerate(FAMILIES)
            )
            if (i + j) % 2 == 0
        ]
        cases += [
            Case("real", p, "real", 0, "pretrained", 128) for p in listed(data) if is_tuning(p)
        ]
        known = {
            path.stem
            for path in data.glob("hard/clean/*.npy")
            if max(np.load(path).shape) > _OF_METADATA
        }
        files = [p for p in sorted(data.glob("hard/*.*")) if p.stem in known]

    def run(jobs: list[Any]) -> list[dict[str, Any]]:
        return run_all(partial(measure, data=data), jobs, args.out / "ablation-cases", args.workers)

    rows = table(ESTIMATOR, cases, run) + (table(UNTIDY, files, run) if files else [])
    header = [
        "without",
        "PSNR lost (dB)",
        "at worst",
        "PSNR error (dB)",
        "at worst",
        "bound covers",
    ]
    publish(args.out, "ablation", rows, markdown(header, rows))


if __name__ == "__main__":
    main()
