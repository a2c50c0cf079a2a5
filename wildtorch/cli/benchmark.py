"""``wildtorch benchmark``."""

import argparse
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, geometric_mean, median

from torch import Tensor

from wildtorch.cli.csv_file import save_csv
from wildtorch.cli.judge import Judge
from wildtorch.cli.output import figure, say, table
from wildtorch.cli.paths import Targets, check_figure_path, find_inputs, render
from wildtorch.cli.sharing import share_out
from wildtorch.findings import code_of
from wildtorch.io.atomic import write_bytes
from wildtorch.io.read import read_image
from wildtorch.noise.pictures import LEAST_SIDE
from wildtorch.plots import Traced, trials_figure
from wildtorch.selection.compare import naming
from wildtorch.selection.evaluate import Row
from wildtorch.trials.noises import NOISES, STANDARD, seeded
from wildtorch.trials.pair import Pair
from wildtorch.trials.samples import SAMPLES
from wildtorch.trials.trial import Trial, curves, trial

_LEVELS = (15.0, 25.0, 50.0)
_LEAST_MSE = 1e-12


def _read(path: Path, args: argparse.Namespace) -> Tensor:
    """Read a picture's pages on the scale of its type, unless it fills little of that or more."""
    clean = read_image(path, axes=args.axes)
    if not 0.25 <= clean.max() <= 1 or clean.min() < 0:
        clean = read_image(path, scale="data", axes=args.axes)
    if args.crop:
        top, left = (max(0, side - args.crop) // 2 for side in clean.shape[2:])
        clean = clean[..., top : top + args.crop, left : left + args.crop]
    if min(clean.shape[2:]) < LEAST_SIDE:
        raise ValueError(f"too small; the least size is {LEAST_SIDE}x{LEAST_SIDE}")
    return clean.contiguous()


def _psnr(mse: float) -> float:
    return -10 * math.log10(max(mse, _LEAST_MSE))


def _figures(found: Trial) -> Row:
    risk, best, notes = found.risk, found.oracle_mse, found.risk.item_warnings[0]
    return {
        "gamma": found.selection and found.selection.gamma.item(),
        "oracle_gamma": found.oracle_gamma,
        "regret": None if best is None else max(0.0, _psnr(best) - _psnr(found.true_mse)),
        "psnr": risk.psnr.item(),
        "true_psnr": _psnr(found.true_mse),
        "mse": risk.mse.item(),
        "bound": risk.bound.item(),
        "true_mse": found.true_mse,
        "oracle_mse": best,
        "confidence": risk.confidence,
        "warnings": list(notes),
        "warning_codes": [code_of(note) for note in notes],
    }


class _Run:
    """The cases of one command, and the curves of the first picture."""

    def __init__(self, args: argparse.Namespace) -> None:
        if unknown := [name for name in args.noise or () if name not in NOISES]:
            raise ValueError(f"unknown noise {unknown[0]!r}; use one of {', '.join(STANDARD)}")
        self.args, self.levels = args, list(dict.fromkeys(args.level or _LEVELS))
        self.judges = [Judge(spec, args) for spec in dict.fromkeys(args.model or ["pretrained"])]
        self.panels: dict[str, list[Traced]] = {}
        self.title = ""

    def _pairs(self, clean: Tensor, name: str) -> Iterator[tuple[str, float, Pair]]:
        usual = [noise for noise in STANDARD if noise != "camera" or clean.shape[1] in (1, 3)]
        for noise, level in itertools.product(dict.fromkeys(self.args.noise or usual), self.levels):
            generator = seeded(self.args.seed, name, noise, level)
            yield noise, level, Pair.simulated(clean, noise, level / 255, generator)

    def _page(self, clean: Tensor, name: str, panels: dict[str, list[Traced]] | None) -> list[Row]:
        rows, args, drawn = [], self.args, sorted(self.levels)[(len(self.levels) - 1) // 2]
        for noise, level, pair in self._pairs(clean.to(self.judges[0].device), name):
            for judge in self.judges:
                model = judge.model(clean.shape[1])
                with naming(judge.spec):
                    found = trial(model, pair, seeded(args.seed), args.confidence)
                    row = {"model": judge.spec, "noise": noise, "level": level} | _figures(found)
                    if panels is not None and level == drawn:
                        gamma = found.oracle_gamma
                        own = curves(model, pair, seeded(args.seed), gamma) if gamma else None
                        panels.setdefault(f"{noise}, {level:g}/255", []).append((row, own))
                rows.append(row)
        return rows

    def picture(self, path: Path) -> list[Row]:
        """Try every model under every noise and level."""
        pages = _read(path, self.args) if self.args.clean else SAMPLES[path.name]()
        rows: list[Row] = []
        for index, clean in enumerate(pages.split(1)):
            panels: dict[str, list[Traced]] | None = (
                {} if self.args.report and not self.panels else None
            )
            place = {"file": str(path), "page": index, "pages": len(pages)}
            rows += [place | row for row in self._page(clean, f"{path.name}{index}", panels)]
            if panels:
                self.panels, self.title = panels, path.name
        return rows


def _line(rows: list[Row]) -> list[str]:
    tuned = rows[0]["gamma"] is not None
    gammas = (
        geometric_mean(row[key] for row in rows) if tuned else None
        for key in ("gamma", "oracle_gamma")
    )
    in_decibels = (
        fmean(row["regret"] for row in rows) if tuned else None,
        fmean(row["psnr"] for row in rows),
        fmean(row["true_psnr"] for row in rows),
        fmean(_psnr(row["bound"]) for row in rows),
    )
    covered = sum(row["bound"] >= row["true_mse"] for row in rows)
    return [
        *(figure(gamma, ".3g") for gamma in gammas),
        *(figure(value, ".2f") for value in in_decibels),
        f"{covered}/{len(rows)}",
        f"{sum(bool(row['warnings']) for row in rows)}/{len(rows)}",
    ]


def _show(model: str, rows: list[Row], confidence: float) -> None:
    groups: dict[tuple[str, float], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["noise"], row["level"]), []).append(row)
    header = [model, "level", "gamma", "oracle", "regret", "PSNR", "true PSNR"]
    header += [f"at least ({confidence:.0%})", "covers", "warned"]
    say(table(header, [[noise, f"{n:g}", *_line(own)] for (noise, n), own in groups.items()]))
    errors = [abs(row["psnr"] - row["true_psnr"]) for row in rows]
    line = _line(rows)
    say(
        f"{model}: the PSNR is {median(errors):.2f} dB off in the median and {max(errors):.2f} dB "
        f"at worst; the bound covers {line[-2]}"
        + (f"; gamma loses {line[2]} dB on average\n" if rows[0]["gamma"] is not None else "\n")
    )


def run(args: argparse.Namespace) -> int:
    """Add noise to clean pictures, judge blindly, and set the truth beside the result."""
    sources = list(find_inputs(args.clean)) if args.clean else list(map(Path, SAMPLES))
    check_figure_path(args.report)
    targets = Targets(sources if args.clean else [], args.force)
    for path in filter(None, (args.csv, args.report)):
        targets.claim(path)
    work = _Run(args)
    rows, failed, speaks = share_out(sources, work.picture, json=args.json)
    if not speaks or not rows:
        return int(failed > 0)
    if not args.json:
        for judge in work.judges:
            _show(judge.spec, [row for row in rows if row["model"] == judge.spec], args.confidence)
        count = len({(row["file"], row["page"]) for row in rows})
        say(f"means over {count} picture(s); levels are of 255; regret and PSNR are in dB")
    if args.csv:
        save_csv(rows, args.csv)
    if work.panels:
        write_bytes(args.report, render(trials_figure(work.panels, work.title), args.report))
    return int(failed > 0)
