"""What `evaluate` and `score` share: every page judged in several ways, and the ranking."""

import argparse
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from statistics import fmean

import numpy as np

from wildtorch.cli.companions import (
    check_place,
    companion_page,
    companion_path,
    open_companion,
    without_twins,
)
from wildtorch.cli.csv_file import save_csv
from wildtorch.cli.judge import Judged, check_page
from wildtorch.cli.output import figure, say, say_warnings, table
from wildtorch.cli.paths import Targets, check_figure_path, find_inputs, render
from wildtorch.cli.repeats import Repeats, of_page, open_with_twin
from wildtorch.cli.rows import TWIN_FIELDS, figures, row_of
from wildtorch.cli.sharing import share_out
from wildtorch.io.atomic import write_bytes
from wildtorch.io.files import Opened
from wildtorch.selection.compare import naming
from wildtorch.selection.evaluate import Evaluation, Row

# Given a file, its name, a page's index and values and its repeats, it judges each part.
Contender = Callable[[Opened, Path, int, np.ndarray, Repeats | None], Iterator[Judged]]

_ADDED_COLUMNS = ("warning_codes", "layout", "counted", "channels", *TWIN_FIELDS)


def _rows(
    path: Path, name: Path, contenders: dict[str, Contender], args: argparse.Namespace
) -> list[Row]:
    clean = args.clean and companion_path(args.clean, path, name, "reference")
    twin = args.twin and companion_path(args.twin, path, name, "twin")
    rows = []
    with (
        open_with_twin(path, twin, args.axes) as (source, repeats),
        open_companion(clean, source, args.axes, "reference") as reference,
    ):
        sheets = source.picture.sheets
        for index, sheet in enumerate(sheets):
            check_page(sheet, len(sheets))
            page = source.page(index)
            place = {"file": str(path), "page": index, "pages": len(sheets)}
            truth = (
                companion_page(reference, index, page, sheet, "reference") if reference else None
            )
            for spec, contender in contenders.items():
                with naming(spec):
                    parts = contender(source, name, index, page, of_page(repeats, index))
                    found = [figures(judged, sheet, truth) for judged in parts]
                rows.append(place | row_of(found, sheet, spec, args))
    return [row | {"twin": str(twin)} for row in rows] if twin else rows


def _means(rows: list[Row]) -> dict[str, dict[str, float]]:
    """Average by model, leaving out pages without noise, whose PSNR would swamp the rest."""
    rows = [row for row in rows if row["sigma"] > 0]
    means = Evaluation(rows).means
    for name, own in means.items():
        its = [row for row in rows if row["model"] == name]
        own["bound_psnr"] = own["psnr"] - 10 * fmean(math.log10(r["bound"] / r["mse"]) for r in its)
        for key in ("single_psnr", "checked_psnr"):
            if all(row.get(key) is not None for row in its):
                own[key] = fmean(row[key] for row in its)
    return means


def _show(rows: list[Row], confidence: float, heading: str) -> None:
    columns = {
        "PSNR (dB)": "psnr",
        f"at least ({confidence:.0%})": "bound_psnr",
        "MSE": "mse",
        "bound": "bound",
    }
    means = _means(rows)
    if any("single_psnr" in own for own in means.values()):
        columns |= {"single-frame PSNR": "single_psnr", "checked": "checked_psnr"}
    if "true_psnr" in rows[0]:
        columns |= {"true PSNR": "true_psnr", "true MSE": "true_mse"}
    lines = [
        [
            name,
            *(figure(own.get(key), ".2f" if "psnr" in key else ".4g") for key in columns.values()),
        ]
        for name, own in means.items()
    ]
    say(table([heading, *columns], lines))
    peaks = sorted({f"{row['peak']:g}" for row in rows})
    images = len({(row["file"], row["page"]) for row in rows})
    shown = ", ".join(peaks[:4]) + ", ..." * (len(peaks) > 4)
    say(f"means over {images} image(s), best first; PSNR peak {shown}")
    say_warnings(rows)


def rank(
    contenders: dict[str, Contender],
    args: argparse.Namespace,
    heading: str,
    outputs: Iterable[Path] = (),
) -> int:
    """Rank them on every file that all can process; `outputs` are further places that they read."""
    sources = without_twins(find_inputs(args.noisy), args.twin)
    check_place(args.clean)
    for place in outputs:
        check_place(place, len(sources))
    check_figure_path(args.report)
    read = find_inputs([place for place in (args.clean, args.twin, *outputs) if place])
    targets = Targets([*sources, *read], args.force)
    for path in filter(None, (args.csv, args.report)):
        targets.claim(path)
    rows, failed, speaks = share_out(
        list(sources), lambda path: _rows(path, sources[path], contenders, args), json=args.json
    )
    if not speaks:
        return int(failed > 0)
    if rows and not args.json:
        _show(rows, args.confidence, heading)
    if rows and args.csv:
        save_csv(rows, args.csv, [name for name in _ADDED_COLUMNS if name in rows[0]])
    if args.report and (means := _means(rows)):
        from wildtorch.plots import ranking_figure

        write_bytes(args.report, render(ranking_figure(means), args.report))
    return int(failed > 0)
