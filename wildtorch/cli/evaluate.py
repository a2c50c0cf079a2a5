"""``wildtorch evaluate``."""

import argparse
import csv
import io
import math
from pathlib import Path
from statistics import fmean

import numpy as np
from tqdm import tqdm

from wildtorch.cli.output import (
    FORMAT_VERSION,
    complain,
    figure,
    json_line,
    say,
    say_warnings,
    table,
)
from wildtorch.cli.pages import Judge, ModelError
from wildtorch.cli.paths import Targets, check_figure_path, find_inputs, render
from wildtorch.io.atomic import write_bytes
from wildtorch.io.files import SUFFIXES, read_picture
from wildtorch.io.picture import Picture
from wildtorch.io.units import by_type, nominal, require_finite
from wildtorch.selection.compare import naming
from wildtorch.selection.evaluate import Evaluation, Row


def _reference_path(clean: Path, source: Path, name: Path) -> Path:
    """Find the file of the same name, or with "clean" for "noisy", in any format."""
    if not clean.is_dir():
        return clean
    for stem in (name.stem.replace("noisy", "clean"), name.stem):
        for suffix in (name.suffix, *SUFFIXES):
            path = clean / name.with_name(stem + suffix)
            if path.is_file() and not path.samefile(source):
                return path
    raise FileNotFoundError(f"no reference for it in {clean}")


def _reference_page(reference: Picture, noisy: Picture, index: int) -> np.ndarray:
    if (
        len(reference.pages) != len(noisy.pages)
        or reference.colour(index).shape != noisy.colour(index).shape
    ):
        raise ValueError("its reference differs in size, channels or pages")
    clean, page = reference.colour(index), noisy.colour(index)
    require_finite(clean)
    # An 8-bit reference may go with 16-bit or 0..1 data; other values share their units.
    if clean.dtype != page.dtype and all(nominal(p) == by_type(p) for p in (clean, page)):
        return clean * (by_type(page).scale / by_type(clean).scale)
    return clean


def _rows(source: Path, judges: list[Judge], clean: Path | None) -> list[Row]:
    picture, reference = read_picture(source), clean and read_picture(clean)
    rows = []
    for index in range(len(picture.pages)):
        truth = _reference_page(reference, picture, index) if reference else None
        place = {"file": str(source), "page": index, "pages": len(picture.pages)}
        for judge in judges:
            with naming(judge.spec):
                rows.append(place | judge(picture.colour(index), truth).row)
    return rows


def _cell(value: object) -> object:
    """Keep a spreadsheet from running text as a formula, or reading it as a number."""
    if isinstance(value, list):
        value = "; ".join(value)
    if isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")):
        return f"'{value}"
    numeric = isinstance(value, str) and value and not value.strip("0123456789.,:/-eE% ")
    return f"'{value}" if numeric else value


def _save_csv(rows: list[Row], path: Path) -> None:
    text = io.StringIO()
    # Programs count columns, so one that is added to the format goes last.
    columns = sorted([*rows[0], "format_version"], key=lambda name: name == "warning_codes")
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows(
        {k: _cell(v) for k, v in row.items()} | {"format_version": FORMAT_VERSION} for row in rows
    )
    write_bytes(path, text.getvalue().encode("utf-8-sig", "backslashreplace"))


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
    rows, failed = [], False
    for source, name in tqdm(sources.items(), unit="file", leave=False, disable=None):
        try:
            found = _rows(source, judges, args.clean and _reference_path(args.clean, source, name))
        except ModelError:
            raise
        except Exception as error:
            complain(error, source)
            failed = True
            continue
        rows += found
        for row in found if args.json else ():
            say(json_line(row))
    if rows and not args.json:
        _show(rows, args.confidence)
    if rows and args.csv:
        _save_csv(rows, args.csv)
    if args.report and (means := _means(rows)):
        from wildtorch.plots import ranking_figure

        write_bytes(args.report, render(ranking_figure(means), args.report))
    return int(failed)
