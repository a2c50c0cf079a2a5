"""Does the interval of `Evaluation.gap` cover the true gap between two models?

    python benchmarks/gap.py --data FOLDER --workers 2

A data set is 24 crops of 128x128 under one noise, from the test pictures or the held-out pairs of
one instrument. Five models of fixed strength give ten gaps on each, and the truth is the gap on the
same crops. `--tuning` takes the tuning pictures and pairs, to which `SHARED_SE` is fitted.
"""

import itertools
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from cases import LEVELS, Case, clean_of
from common import TUNING, data_folder, denoiser, markdown, options, publish
from pairs import SETS, is_tuning, listed, read_pair, set_of
from resume import run_all
from torch import Tensor

import wildtorch as wt
from wildtorch.trials.cases import Pair, seeded

NOISES = ("gaussian", "student-6", "band", "poisson")
# A denoiser, and its gamma over the noise level.
MODELS = (
    ("ffdnet", 0.95),
    ("ffdnet", 1.15),
    ("pretrained", 1.0),
    ("pretrained", 1.4),
    ("tv", 0.75),
)
_REAL_STRENGTH = 1.5  # more, since correlated noise takes a greater gamma


@dataclass(frozen=True)
class DataSet:
    noise: str  # a simulated one, or an instrument
    level: int  # of 255; zero for an instrument
    pictures: tuple[str, ...]
    count: int = 24
    side: int = 128


def plan(data: Path | None, tuning: bool) -> list[DataSet]:
    if data is None:
        return [DataSet("gaussian", 25, ("camera",), 2, 32)]

    def files(*patterns: str) -> tuple[str, ...]:
        paths = (path for pattern in patterns for path in sorted(data.glob(pattern)))
        return tuple(path.relative_to(data).as_posix() for path in paths)

    # scikit-image's pictures alone are too plain and too grainy to stand for photographs.
    groups = [TUNING, files("train/*.png")] if tuning else [files("test/cbsd10/*", "test/set*/*")]
    pairs = [pair for pair in listed(data) if is_tuning(pair) == tuning]
    return [DataSet(n, level, own) for own in groups for n in NOISES for level in LEVELS] + [
        DataSet(name, 0, tuple(pair for pair in pairs if set_of(pair) == name))
        for name in SETS
        if name != "mri"  # a second scan is too rough a truth for small crops
    ]


def crops(own: DataSet, data: Path | None) -> list[tuple[Tensor, Tensor]]:
    generator, found = seeded(own), []
    for picture in itertools.islice(itertools.cycle(own.pictures), own.count):
        if data is not None and not own.level:
            pair = read_pair(data, picture, None)
        else:
            clean = clean_of(Case("gap", picture, own.noise, own.level, "", None), data)
            pair = Pair.simulated(clean.mean(1, True), own.noise, own.level / 255, generator)
        top, left = (
            int(torch.randint(size - own.side + 1, (), generator=generator))
            for size in pair.y.shape[2:]
        )
        window = (..., slice(top, top + own.side), slice(left, left + own.side))
        found.append((pair.y[window], pair.reference[window]))
    return found


@torch.no_grad()
def measure(own: DataSet, data: Path | None) -> dict[str, Any]:
    batches = crops(own, data)
    level = median((y - clean).square().mean().sqrt().item() for y, clean in batches)
    level *= 1 if own.level else _REAL_STRENGTH

    def at(name: str, gamma: float) -> Any:
        return lambda y: denoiser(name, y.shape[1])(y, gamma)

    models = {f"{name} {factor}": at(name, factor * level) for name, factor in MODELS}
    with warnings.catch_warnings(action="ignore"):
        found = wt.evaluate(models, batches, clean=True, generator=seeded(own))
    return {"rows": found.rows}


def gaps(rows: list[dict[str, Any]]) -> list[tuple[float, float, float, float]]:
    """List the mean, the ends of the interval and the truth, for each two models."""
    found = wt.Evaluation(rows)
    truth = {name: means["true_psnr"] for name, means in found.means.items()}
    return [(*found.gap(a, b), truth[a] - truth[b]) for a, b in itertools.combinations(truth, 2)]


def _row(name: str, found: list[tuple[float, float, float, float]]) -> list[object]:
    widths = [high - low for _, low, high, _ in found]
    return [
        name,
        len(found),
        f"{fmean(low <= true <= high for _, low, high, true in found):.0%}",
        median(widths),
        max(widths),
        f"{fmean(width <= 0.6 for width in widths):.0%}",
        median(abs(mean - true) for mean, _, _, true in found),
        sum(low > 0 for _, low, _, _ in found),
        sum(low > 0 > true for _, low, _, true in found),
    ]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    parser.add_argument("--tuning", action="store_true", help="use the tuning pictures and pairs")
    args = parser.parse_args()
    data = None if args.quick else data_folder(args)
    sets = plan(data, args.tuning)
    records = run_all(partial(measure, data=data), sets, args.out / "gap-cases", args.workers)
    groups: dict[str, list[tuple[float, float, float, float]]] = {"two strengths of FFDNet": []}
    for own, record in zip(sets, records, strict=True):
        for name in ("**all simulated**" if own.level else "**all real**", own.noise):
            groups.setdefault(name, []).extend(gaps(record["rows"]))
        alike = [row for row in record["rows"] if row["model"].startswith("ffdnet")]
        groups["two strengths of FFDNet"].extend(gaps(alike))
    header = ["", "gaps", "covers", "width, median", "greatest", "within 0.6 dB", "error, median"]
    rows = [_row(name, found) for name, found in groups.items()]
    publish(args.out, "gap", rows, markdown([*header, "told apart", "wrongly"], rows))


if __name__ == "__main__":
    main()
