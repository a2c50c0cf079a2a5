"""`denoise_file` on stacks, beside itself page by page and the best Gaussian blur over all axes.

    python benchmarks/stacks.py --data FOLDER --workers 2

No option is set but the axes. The blur's two widths are chosen by the truth. The two real stacks
have a twin for a truth; lines that are constant in either hold no data, and do not count.
"""

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import tifffile
from common import data_folder, decibels, markdown, options, publish, sample_picture
from resume import run_all
from scipy.ndimage import gaussian_filter

import wildtorch as wt

Record = dict[str, Any]
Stacks = tuple[np.ndarray, np.ndarray]  # the noisy one, and its truth or twin
_REAL = {
    "Two-photon time series (real)": "calcium-series/neurofinder_t100",
    "MRI volume (real)": "mri-volume/philips_b0_t3",
}
_ALONG, _ACROSS = (0, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 10), (0, 0.4, 0.6, 0.8, 1, 1.25, 1.5, 2, 3)


def _flashing(rng: np.random.Generator, side: int) -> Stacks:
    x = np.ones((40, side, side))
    for _ in range(side // 4):
        cell = np.zeros((side, side))
        cell[tuple(rng.integers(4, side - 4, 2))] = 30
        activity = np.convolve(rng.random(40) < 0.08, np.exp(-np.arange(20) / 4))[:40]
        x += (1 + 5 * activity)[:, None, None] * gaussian_filter(cell, 2.2)
    return rng.poisson(x), x


def _moving(rng: np.random.Generator, side: int) -> Stacks:
    x = sample_picture("camera", side)[0].numpy().repeat(16, 0)
    for time, frame in enumerate(x):
        frame[side // 2 : side // 2 + 12, 3 * time : 3 * time + 12] = 0.9
    return x + 0.1 * rng.normal(size=x.shape), x


def _panning(rng: np.random.Generator, side: int) -> Stacks:
    wide = sample_picture("camera", side + 32)[0, 0].numpy()
    x = np.stack([wide[time : time + side, 2 * time : 2 * time + side] for time in range(16)])
    return x + 0.1 * rng.normal(size=x.shape), x


def _cells(rng: np.random.Generator, side: int) -> Stacks:
    field = gaussian_filter(rng.normal(size=(24, side, side)), 3)
    x = gaussian_filter(0.4 * (field > 0) + 0.3 * (field > field.std()), 0.7)
    return x + 0.15 * rng.normal(size=x.shape), x


def _grainy(rng: np.random.Generator, side: int) -> Stacks:
    x = rng.normal(size=(1, side, side)).repeat(8, 0)
    return x + 0.15 * rng.normal(size=x.shape), x


_SIMULATED: dict[str, Callable[[np.random.Generator, int], Stacks]] = {
    "Flashing cells, photon counts": _flashing,
    "A square moving over a photograph": _moving,
    "A photograph that pans": _panning,
    "A volume of cells": _cells,
    "A still scene like white noise": _grainy,
}


def _stacks(name: str, data: Path | None) -> Stacks:
    if data is None or name in _SIMULATED:
        return _SIMULATED[name](np.random.default_rng(22), 96 if data else 16)
    noisy, twin = (data / f"instruments/{_REAL[name]}_{own}.tif" for own in ("noisy", "twin"))
    return tifffile.imread(noisy), tifffile.imread(twin)


def _denoised(y: np.ndarray, **settings: Any) -> tuple[np.ndarray, list[Record]]:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npy"), Path(folder, "out.npy")
        np.save(source, y.astype(np.float32))
        rows = wt.denoise_file(source, target, axes="TYX", **settings)
        return np.load(target), rows


def measure(name: str, data: Path | None) -> Record:
    y, other = (own.astype(np.float64) for own in _stacks(name, data))
    lines = (np.ptp(y, 2) > 0) & (np.ptp(other, 2) > 0)
    excess = np.square(y - other)[lines].mean() / 2 * (name in _REAL)

    def error(fit: np.ndarray) -> float:
        return float(np.square(fit - other)[lines].mean() - excess)

    out, rows = _denoised(y)
    blurs = (gaussian_filter(y, (a, b, b)) for a, b in itertools.product(_ALONG, _ACROSS))
    errors = error(out), error(_denoised(y, per_page=True)[0]), min(map(error, blurs))
    # A row's figures are over the pixels that count, and the others are taken to have no error.
    mse, bound = (fmean(row[key] * row["counted"] for row in rows) for key in ("mse", "bound"))
    return {
        "together": rows[0].get("together", 1),
        "gains": [decibels(error(y) / own) for own in errors],
        "error": decibels(mse / errors[0]),
        "ratio": bound / errors[0],
    }


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    args = parser.parse_args()
    data = None if args.quick else data_folder(args)
    names = [*_SIMULATED][-1:] if data is None else [*_REAL, *_SIMULATED]
    records = run_all(partial(measure, data=data), names, args.out / "stacks-cases", args.workers)
    header = ["", "pages together", "gain", "page by page", "best 3-D blur"]
    header += ["estimated over true MSE (dB)", "bound / truth"]
    rows = (
        [name, own["together"], *own["gains"], own["error"], own["ratio"]]
        for name, own in zip(names, records, strict=True)
    )
    publish(args.out, "stacks", records, markdown(header, rows))


if __name__ == "__main__":
    main()
