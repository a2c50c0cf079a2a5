"""``wildtorch evaluate``."""

import argparse
import math
from contextlib import nullcontext
from pathlib import Path
from statistics import fmean

import numpy as np

from wildtorch.cli.csv_file import save_csv
from wildtorch.cli.judge import Judge, check_page
from wildtorch.cli.output import figure, say, say_warnings, table
from wildtorch.cli.paths import Targets, check_figure_path, find_inputs, render
from wildtorch.cli.rows import figures, row_of
from wildtorch.cli.sharing import share_out
from wildtorch.io.atomic import write_bytes
from wildtorch.io.files import SUFFIXES, Opened, open_picture, suffix_of
from wildtorch.io.picture import Sheet
from wildtorch.io.units import by_type, nominal
from wildtorch.selection.compare import naming
from wildtorch.selection.evaluate import Evaluation, Row

_ADDED_COLUMNS = ("warning_codes", "layout", "counted", "channels")


def _reference_path(clean: Path, source: Path, name: Path) -> Path:
    """Find the file of the same name, or with "clean" for "noisy", in any format."""
    if not clean.is_dir():
        return clean
    cut = len(name.name) - len(suffix_of(name))
    for stem in (name.name[:cut].replace("noisy", "clean"), name.name[:cut]):
        for suffix in (name.name[cut:], *SUFFIXES):
            path = clean / name.with_name(stem + suffix)
            if path.is_file() and not path.samefile(source):
                return path
    raise FileNotFoundError(f"no reference for it in {clean}")


def _reference_page(reference: Opened, index: int, noisy: np.ndarray, sheet: Sheet) -> np.ndarray:
    """Return the truth of a page, in the page's own bands and stored values."""
    own = reference.picture.sheets[index]
    clean, page = reference.page(index)[..., own.bands], noisy[..., sheet.bands]
    if clean.shape != page.shape:
        raise ValueError("its reference differs in size, channels or pages")
    slope, intercept = own.calibration
    # An 8-bit reference may go with 16-bit or 0..1 data; other values share their units.
    if clean.dtype != page.dtype and all(nominal(p) == by_type(p.dtype) for p in (clean, page)):
        slope *= by_type(page.dtype).scale / by_type(clean.dtype).scale
    truth = np.zeros(noisy.shape)
    truth[..., sheet.bands] = slope * clean.astype(np.float64) + intercept - sheet.calibration[1]
    return truth / sheet.calibration[0]


def _rows(path: Path, judges: list[Judge], clean: Path | None, axes: str | None) -> list[Row]:
    rows = []
    with (
        open_picture(path, axes) as source,
        open_picture(clean, axes) if clean else nullcontext() as reference,
    ):
        sheets = source.picture.sheets
        if reference and len(reference.picture.sheets) != len(sheets):
            raise ValueError("its reference differs in size, channels or pages")
        for index, sheet in enumerate(sheets):
            check_page(sheet, len(sheets))
            page, place = (
                source.page(index),
                {"file": str(path), "page": index, "pages": len(sheets)},
            )
            truth = _reference_page(reference, index, page, sheet) if reference else None
            for judge in judges:
                with naming(judge.spec):
                    parts = judge.parts(page, sheet)
                    found = [figures(judge(page, sheet, part), sheet, truth) for part in parts]
                rows.append(place | row_of(found, sheet, judge))
    return rows


def _means(rows: list[Row]) -> dict[str, dict[str, float]]:
    """Average by model, leaving out pages without noise, whose PSNR would swamp the rest."""
    rows = [row for row in rows if row["sigma"] > 0]
    means = Evaluation(rows).means
    for name, own in means.items():
        ratios = (row["bound"] / row["mse"] for row in rows if row["model"] == name)
        own["bound_psnr"] = own["psnr"] - 10 * fmean(map(math.log10, ratios))
    return means


def _show(rows: list[Row], confidence: float) -> None:
    columns = {
        "PSNR (dB)": "psnr",
        f"at least ({confidence:.0%})": "bound_psnr",
        "MSE": "mse",
        "bound": "bound",
    }
    if "true_psnr" in rows[0]:
        columns |= {"true PSNR": "true_psnr", "true MSE": "true_mse"}
    lines = [
        [name, *(figure(own[key], ".2f" if "psnr" in key else ".4g") for key in columns.values())]
        for name, own in _means(rows).items()
    ]
    say(table(["model", *columns], lines))
    peaks = sorted({f"{row['peak']:g}" for row in rows})
    images = len({(row["file"], row["page"]) for row in rows})
    shown = ", ".join(peaks[:4]) + ", ..." * (len(peaks) > 4)
    say(f"means over {images} image(s), best first; PSNR peak {shown}")
    say_warnings(rows)


def run(args: argparse.Namespace) -> int:
    """Rank the models on every file that all of them can process."""
    sources = find_inputs(args.noisy)
    if args.clean and not args.clean.exists():
        raise FileNotFoundError(f"{args.clean}: no such file or folder")
    check_figure_path(args.report)
    targets = Targets([*sources, *(find_inputs([args.clean]) if args.clean else ())], args.force)
    for path in filter(None, (args.csv, args.report)):
        targets.claim(path)
    judges = [Judge(spec, args) for spec in dict.fromkeys(args.model)]

    def work(source: Path) -> list[Row]:
        clean = args.clean and _reference_path(args.clean, source, sources[source])
        return _rows(source, judges, clean, args.axes)

    rows, failed, speaks = share_out(list(sources), work, json=args.json)
    if not speaks:
        return int(failed > 0)
    if rows and not args.json:
        _show(rows, args.confidence)
    if rows and args.csv:
        save_csv(rows, args.csv, _ADDED_COLUMNS)
    if args.report and (means := _means(rows)):
        from wildtorch.plots import ranking_figure

        write_bytes(args.report, render(ranking_figure(means), args.report))
    return int(failed > 0)
