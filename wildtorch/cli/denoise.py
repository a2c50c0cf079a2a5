"""``wildtorch denoise``."""

import argparse
import os
from pathlib import Path

from wildtorch.cli.companions import companion_path, without_twins
from wildtorch.cli.judge import Judge, check_page
from wildtorch.cli.ledger import Entry, digest
from wildtorch.cli.output import figure, label, say, say_warnings, table
from wildtorch.cli.pages import Pages
from wildtorch.cli.paths import (
    Targets,
    check_figure_path,
    check_writable,
    distinct_names,
    extended,
    find_inputs,
)
from wildtorch.cli.repeats import Repeats, open_frames, open_with_twin
from wildtorch.cli.rows import add_warnings
from wildtorch.cli.sharing import share_out
from wildtorch.findings import Finding
from wildtorch.io.atomic import atomic, write_bytes
from wildtorch.io.files import (
    Opened,
    format_for,
    holds_floats,
    needs_floats,
    suffix_of,
    write_picture,
)
from wildtorch.io.picture import Output
from wildtorch.models.specs import files_behind
from wildtorch.selection.evaluate import Row

_OPTIONS = ["model", "local", "sigma", "confidence", "peak", "correlated", "seed"]
_OPTIONS += ["axes", "as_float", "per_page", "criterion", "rho"]
_WITH_FRAMES = {
    "moved": ("moved", ".1%"),
    "single-frame gamma": ("single_gamma", ".4g"),
    "its PSNR": ("single_psnr", ".2f"),
    "checked": ("checked_psnr", ".2f"),
}


class _Run:
    """The files of one command, and the work on each."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.output = args, Path(args.output)
        self.inputs = without_twins(find_inputs(args.noisy, skip=self.output), args.twin)
        self.frames = list(self.inputs) if args.frames else []
        names = {self.frames[0]: self.inputs[self.frames[0]]} if args.frames else self.inputs
        if args.as_float:
            names = {s: n if holds_floats(n) else extended(n, "", ".tif") for s, n in names.items()}
        self.names = distinct_names(names)
        self.to_folder = (
            (not args.frames and (len(args.noisy) > 1 or args.noisy[0].is_dir()))
            or os.path.isdir(self.output)  # which, unlike Path, takes any name
            or args.output.endswith(("/", os.sep))
            or not self.output.suffix
        )
        if self.to_folder and os.path.isfile(self.output):
            raise ValueError(f"{self.output} is a file, but these inputs need a folder")
        check_figure_path(args.report)
        check_writable(self.output / "file" if self.to_folder else self.output)
        self.targets = Targets(
            [*self.inputs, *find_inputs([args.twin] if args.twin else [])], args.force
        )
        self.judge = Judge(args.model, args)
        self.model = "".join(map(digest, files_behind(args.model))) or None

    def denoise(self, source: Path) -> list[Row]:
        """Denoise one file, or return the figures of the run that already did."""
        target = self.output / self.names[source] if self.to_folder else self.output
        twin = self.args.twin and companion_path(
            self.args.twin, source, self.inputs[source], "twin"
        )
        entry, named = None, {"twin": str(twin)} if twin else {}
        if self.to_folder and source.is_file():
            options = {name: getattr(self.args, name) for name in _OPTIONS}
            options |= {"twin": digest(twin)} if twin else {}
            options |= {"frames": list(map(digest, self.frames))} if self.frames else {}
            entry = Entry(self.output, self.names[source], source, options, self.model)
        earlier = entry.finished_rows() if entry and not self.args.force else None
        if earlier and all(self._report_is_done(source, row) for row in earlier):
            return [
                row | {"file": str(source), "output": str(target), "skipped": True} | named
                for row in earlier
            ]

        self.targets.claim(target, ours=bool(earlier))
        axes = self.args.axes
        opening = (
            open_frames(self.frames, axes) if self.frames else open_with_twin(source, twin, axes)
        )
        with opening as (opened, repeats):
            return self._write(opened, repeats, target, entry, named, ours=bool(earlier))

    def _write(
        self,
        source: Opened,
        repeats: Repeats | None,
        target: Path,
        entry: Entry | None,
        named: Row,
        *,
        ours: bool,
    ) -> list[Row]:
        picture, count = source.picture, len(source.picture.sheets)
        kind = format_for(source, target, self.args.as_float)
        for sheet in dict.fromkeys(picture.sheets):
            check_page(sheet, count)
        reports = [self._report_path(source.path, page, count) for page in range(count)]
        for path in filter(None, reports):
            self.targets.claim(path, ours=ours)
        pages = Pages(source, repeats, self.judge, reports)
        as_float = self.args.as_float or needs_floats(picture, kind)
        with atomic(target) as file:
            output = Output(pages.denoised(as_float), as_float)
            lost = write_picture(
                picture, kind, output, file, zipped=suffix_of(target).endswith(".gz")
            )
            rows = [row | {"output": str(target), "skipped": False} | named for row in pages.rows]
            for row in rows if lost else ():
                add_warnings(row, [Finding.METADATA_LOST.notice(kind=kind, what=", ".join(lost))])
            if entry:
                file.flush()
                entry.record(Path(file.name), rows)
        for path, content in pages.drawn.items():  # last, so that a rerun knows them as its own
            write_bytes(path, content)
        return rows

    def _report_path(self, source: Path, page: int, pages: int) -> Path | None:
        report = self.args.report
        if report is None:
            return None
        suffix = f"-{page}" if pages > 1 and page else ""
        if len(self.names) == 1:
            return extended(report, suffix)
        name = self.names[source]
        tag = name.name[len(name.name) - len(suffix_of(name)) :] + suffix
        return report.with_suffix("") / extended(name, tag, report.suffix)

    def _report_is_done(self, source: Path, row: Row) -> bool:
        report = self._report_path(source, row["page"], row["pages"])
        return report is None or report.exists()


def _show(rows: list[Row], args: argparse.Namespace) -> None:
    bound = f"bound at rho {args.rho:g}" if args.rho else f"{args.confidence:.0%} bound"
    header = ["file", "gamma", "noise", "MSE", bound, "PSNR (dB)", "peak"]
    extra = _WITH_FRAMES if args.twin or args.frames else {}
    lines, keys = [], ("gamma", "sigma", "mse", "bound")
    for row in rows:
        ends = [figure(row["psnr"], ".2f"), figure(row["peak"], "g")]
        ends += [figure(row[key], spec) for key, spec in extra.values()]
        lines.append([label(row), *(figure(row[key]) for key in keys), *ends])
        for part in row["channels"] if len(row.get("channels", ())) > 1 else ():
            own = (figure(part[key]) for key in keys)
            lines.append([f"  {part['name']}", *own, *[""] * len(ends)])
    say(table([*header, *extra], lines))
    say_warnings(rows)


def run(args: argparse.Namespace) -> int:
    """Denoise every file."""
    work = _Run(args)
    sources = list(work.names)
    rows, failed, speaks = share_out(sources, work.denoise, json=args.json)
    if speaks:
        if rows and not args.json:
            _show(rows, args)
        if skipped := len({row["file"] for row in rows if row["skipped"]}):
            say(
                f"wildtorch: skipped {skipped} finished file(s); --force redoes them",
                to_stderr=True,
            )
        if failed and len(sources) > 1:
            say(f"wildtorch: {failed} of {len(sources)} files failed", to_stderr=True)
    return int(failed > 0)
