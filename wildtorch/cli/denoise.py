"""``wildtorch denoise``."""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from wildtorch.cli.ledger import Entry
from wildtorch.cli.output import complain, figure, json_line, label, say, say_warnings, table
from wildtorch.cli.pages import Judge, Judged, ModelError
from wildtorch.cli.paths import Targets, check_figure_path, distinct_names, find_inputs, render
from wildtorch.cli.ranks import joined
from wildtorch.io.atomic import atomic, write_bytes
from wildtorch.io.files import format_for, read_picture, write_picture
from wildtorch.io.picture import Picture
from wildtorch.selection.evaluate import Row

_OPTIONS = ("model", "local", "sigma", "confidence", "peak", "correlated", "seed")


class _Run:
    """The files of one command, and the work on each."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.output = args, Path(args.output)
        self.names = distinct_names(find_inputs(args.noisy, skip=self.output))
        self.to_folder = (
            len(args.noisy) > 1
            or args.noisy[0].is_dir()
            or self.output.is_dir()
            or args.output.endswith(("/", os.sep))
            or not self.output.suffix
        )
        if self.to_folder and self.output.exists() and not self.output.is_dir():
            raise ValueError(f"{self.output} is a file, but these inputs need a folder")
        check_figure_path(args.report)
        self.targets = Targets(self.names, args.force)
        self.judge = Judge(args.model, args)

    def denoise(self, source: Path) -> list[Row]:
        """Denoise one file, or return the figures of the run that already did."""
        target = self.output / self.names[source] if self.to_folder else self.output
        entry = None
        if self.to_folder and source.is_file():
            options = {name: getattr(self.args, name) for name in _OPTIONS}
            entry = Entry(self.output, self.names[source], source, options)
        earlier = entry.finished_rows() if entry and not self.args.force else None
        if earlier and all(self._report_is_done(source, row) for row in earlier):
            return [
                row | {"file": str(source), "output": str(target), "skipped": True}
                for row in earlier
            ]

        self.targets.claim(target, ours=bool(earlier))
        picture = read_picture(source)
        kind = format_for(picture, source, target)
        count = len(picture.pages)
        reports = [self._report_path(source, page, count) for page in range(count)]
        for path in filter(None, reports):
            self.targets.claim(path, ours=bool(earlier))
        pages, rows, drawn = [], [], {}
        for index, report in enumerate(reports):
            place = {"file": str(source), "page": index, "pages": count, "output": str(target)}
            judged = self.judge(picture.colour(index), local=self.args.local)
            pages.append(_denoised_page(picture, index, judged))
            rows.append(place | judged.row | {"skipped": False})
            if report:
                drawn[report] = _report(judged, report, label(place))
            del judged
        with atomic(target) as file:
            write_picture(replace(picture, pages=pages), kind, file)
            if entry:
                file.flush()
                entry.record(Path(file.name), rows)
        for path, content in drawn.items():  # last, so that a rerun knows them as its own
            write_bytes(path, content)
        return rows

    def _report_path(self, source: Path, page: int, pages: int) -> Path | None:
        report = self.args.report
        if report is None:
            return None
        suffix = f"-{page}" if pages > 1 and page else ""
        if len(self.names) == 1:
            return report.with_stem(report.stem + suffix)
        return report.with_suffix("") / f"{self.names[source]}{suffix}{report.suffix}"

    def _report_is_done(self, source: Path, row: Row) -> bool:
        report = self._report_path(source, row["page"], row["pages"])
        return report is None or report.exists()


def _denoised_page(picture: Picture, index: int, judged: Judged) -> np.ndarray:
    if judged.row["sigma"] == 0:
        return picture.pages[index]
    image = judged.risk.denoised.expand(1, picture.colour(index).shape[2], -1, -1)
    return judged.units.to_page(image, picture.pages[index])


def _report(judged: Judged, path: Path, title: str) -> bytes:
    from wildtorch.plots import report_figure

    drawn = report_figure(
        judged.y, judged.risk, judged.selection, title=title, scale=judged.units.scale
    )
    return render(drawn, path)


def _show(rows: list[Row], confidence: float) -> None:
    header = ["file", "gamma", "noise", "MSE", f"{confidence:.0%} bound", "PSNR (dB)", "peak"]
    lines = [
        [label(row), *(figure(row[key]) for key in ("gamma", "sigma", "mse", "bound")),
         figure(row["psnr"], ".2f"), figure(row["peak"], "g")]
        for row in rows
    ]  # fmt: skip
    say(table(header, lines))
    say_warnings(rows)


def run(args: argparse.Namespace) -> int:
    """Denoise this rank's share of the files; one that fails does not stop the others."""
    work = _Run(args)
    sources, rows, failed = list(work.names), [], 0
    with joined() as ranks:
        share = sources[ranks.rank :: ranks.count]
        for source in tqdm(share, unit="file", leave=False, disable=True if ranks.rank else None):
            try:
                found = work.denoise(source)
            except ModelError:
                raise
            except Exception as error:
                complain(error, source)
                failed += 1
                continue
            rows += found
            for row in found if args.json else ():
                say(json_line(row))
        shares = ranks.gather((rows, failed))
    order = {str(source): place for place, source in enumerate(sources)}
    rows = sorted((row for own, _ in shares for row in own), key=lambda row: order[row["file"]])
    failed = sum(count for _, count in shares)
    if ranks.rank == 0:
        if rows and not args.json:
            _show(rows, args.confidence)
        if skipped := len({row["file"] for row in rows if row["skipped"]}):
            say(
                f"wildtorch: skipped {skipped} finished file(s); --force redoes them",
                to_stderr=True,
            )
        if failed and len(sources) > 1:
            say(f"wildtorch: {failed} of {len(sources)} files failed", to_stderr=True)
    return int(failed > 0)
