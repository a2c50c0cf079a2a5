"""Denoise files into files, one page at a time."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import torch

from wildtorch.atomic import atomic, write_bytes
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import modules_behind
from wildtorch.findings import Finding
from wildtorch.io.files import (
    format_for,
    holds_floats,
    names_ome,
    needs_floats,
    suffix_of,
    write_picture,
)
from wildtorch.io.picture import Output, is_noisy
from wildtorch.models.specs import files_behind
from wildtorch.noise.profile import Profile, load_profile
from wildtorch.pipeline.companions import (
    FurtherFrames,
    companion_path,
    open_frames,
    open_with_twin,
    without_companions,
)
from wildtorch.pipeline.config import Config, pick_device
from wildtorch.pipeline.denoiser import Denoiser, PartResult
from wildtorch.pipeline.jobs import Ranks, process_all
from wildtorch.pipeline.manifest import Record, digest
from wildtorch.pipeline.parts import Page, Pages, fits
from wildtorch.pipeline.paths import (
    Targets,
    check_figure_path,
    check_writable,
    distinct_names,
    extended,
    find_inputs,
    passed_over,
    render,
)
from wildtorch.pipeline.rows import add_warnings, for_json, label, part_figures, row_of
from wildtorch.pipeline.stacks import Plan, plans
from wildtorch.pipeline.storing import store
from wildtorch.results import Row
from wildtorch.risk.wild_bound import Rho

PathLike = str | os.PathLike[str]

# The fields of the configuration on which a finished file depends, besides the model.
_RECORDED = ["local", "sigma", "confidence", "peak", "correlated", "seed", "axes", "as_float"]
_RECORDED += ["per_page", "criterion", "rho", "blend"]


def _drawn(result: PartResult, path: Path, title: str, scale: float) -> bytes:
    from wildtorch.plots import report_figure

    y, risk, selection, single = result.scaled.y, result.risk, result.selection, result.single
    return render(report_figure(y, risk, selection, title=title, scale=scale, single=single), path)


class _NewPages:
    """Denoises each page of a file as the writer asks for it, and keeps its row and its report."""

    def __init__(
        self,
        pages: Pages,
        frames: FurtherFrames | None,
        denoiser: Denoiser,
        reports: list[Path | None],
    ) -> None:
        self._pages, self._frames, self._denoiser, self._reports = pages, frames, denoiser, reports
        self.rows: list[Row] = []
        self.drawn: dict[Path, bytes] = {}

    def denoised(self, as_float: bool) -> Iterator[np.ndarray]:
        pages, config = self._pages, self._denoiser.config
        shared = (
            {} if config.per_page or config.local else plans(pages, self._frames, self._denoiser)
        )
        for index, info in enumerate(pages.infos):
            yield self._page(pages[index], shared.get(info), as_float)
            pages.forget(index)

    def _page(self, noisy: Page, plan: Plan | None, as_float: bool) -> np.ndarray:
        denoiser, info, place = self._denoiser, noisy.info, self._pages.place(noisy.index)
        with np.errstate(over="ignore"):
            new = noisy.values.astype(np.float32 if as_float else noisy.values.dtype, order="C")
        if plan is None or not fits(plan.parts[0], noisy.values):
            parts = noisy.parts(denoiser.policy)
            plan = Plan(parts, [None] * len(parts))
        found: list[Row] = []
        for part, shared in zip(plan.parts, plan.gammas, strict=True):
            result = store(denoiser(noisy, part, self._frames, shared), info, new)
            found.append(part_figures(result, info))
            noisiest = max(found, key=lambda own: own["sigma"]) is found[-1]
            if (report := self._reports[noisy.index]) and noisiest:
                title = label(place) + f", {part.name}" * (len(plan.parts) > 1)
                self.drawn[report] = _drawn(result, report, title, abs(found[-1]["scale"]))
            del result
        self.rows.append(place | row_of(found, info, denoiser.name, denoiser.config))
        if info.alpha is not None and is_noisy(noisy.values[..., info.alpha]):
            add_warnings(self.rows[-1], [Finding.ALPHA_KEPT.notice()])
        return new


class DenoiseJob:
    """A `Job` that writes a denoised file for each input. One into a folder can be resumed."""

    def __init__(
        self,
        noisy: Sequence[Path],
        output: PathLike,
        model: PathLike | Model | None,
        config: Config,
    ) -> None:
        if model is None:  # the best picture that we have; but a mix has no wild bound
            model, config = "pretrained", replace(config, blend=not config.tuning().uses_wild_bound)
        self._config, self._output = config, Path(output)
        self._inputs = without_companions(
            find_inputs(noisy, skip=self._output), config.twin, "twin"
        )
        self._frames = list(self._inputs) if config.frames else []
        names = dict([next(iter(self._inputs.items()))]) if config.frames else self._inputs
        if config.as_float:
            names = {s: n if holds_floats(n) else extended(n, "", ".tif") for s, n in names.items()}
        self._names = distinct_names(names)
        self.sources = list(self._names)
        self._to_folder = (
            (not config.frames and (len(noisy) > 1 or noisy[0].is_dir()))
            or os.path.isdir(output)  # which, unlike Path, takes any name
            or os.fspath(output).endswith(("/", os.sep))
            or not self._output.suffix
        )
        if self._to_folder and os.path.isfile(output):
            raise ValueError(f"{self._output} is a file, but these inputs need a folder")
        check_figure_path(config.report)
        check_writable(self._output / "file" if self._to_folder else self._output)
        twins = find_inputs([config.twin] if config.twin else [])
        self._targets = Targets([*self._inputs, *twins], config.force)
        self._denoiser = denoiser = Denoiser(model, config)
        files = files_behind(denoiser.name) if denoiser.is_named else []
        self._model_digest = "".join(map(digest, files)) or None

    def _record(self, source: Path, twin: Path | None) -> Record | None:
        """Return the manifest's record of a file; a model that is an object cannot be recorded."""
        if not (self._to_folder and source.is_file() and self._denoiser.is_named):
            return None
        options = {"model": self._denoiser.name}
        options |= {name: getattr(self._config, name) for name in _RECORDED}
        further: Row = {"twin": digest(twin)} if twin else {}
        further |= {"frames": list(map(digest, self._frames))} if self._frames else {}
        further |= {"profile": self._config.profile.digest} if self._config.profile else {}
        name = self._names[source]
        return Record(self._output, name, source, options | further, self._model_digest)

    def process(self, source: Path) -> list[Row]:
        """Denoise one file, or return the figures of the run that already did."""
        config = self._config
        target = self._output / self._names[source] if self._to_folder else self._output
        twin = config.twin and companion_path(config.twin, source, self._inputs[source], "twin")
        record, named = self._record(source, twin), {"twin": str(twin)} if twin else {}
        earlier = record.finished_rows() if record and not config.force else None
        if earlier and all(self._report_is_done(source, row) for row in earlier):
            own = {"file": str(source), "output": str(target), "skipped": True}
            return [row | own | named for row in earlier]
        self._targets.claim(target, ours=bool(earlier))
        with (
            open_frames(self._frames, config.axes)
            if self._frames
            else open_with_twin(source, twin, config.axes)
        ) as (opened, frames):
            pages = Pages(opened, config.profile)
            return self._write(pages, frames, target, record, named, ours=bool(earlier))

    def _write(
        self,
        pages: Pages,
        frames: FurtherFrames | None,
        target: Path,
        record: Record | None,
        named: Row,
        *,
        ours: bool,
    ) -> list[Row]:
        source, count = pages.source, len(pages.infos)
        kind = format_for(source, target, self._config.as_float)
        pages.check_sizes()
        reports = [self._report_path(source.path, page, count) for page in range(count)]
        for path in filter(None, reports):
            self._targets.claim(path, ours=ours)

        new = _NewPages(pages, frames, self._denoiser, reports)
        as_float = self._config.as_float or needs_floats(source.picture, kind)
        with atomic(target) as file:
            output, zipped = (
                Output(new.denoised(as_float), as_float, names_ome(target)),
                suffix_of(target).endswith(".gz"),
            )
            lost = write_picture(source.picture, kind, output, file, zipped=zipped)
            rows = [row | {"output": str(target), "skipped": False} | named for row in new.rows]
            for row in rows if lost else ():
                add_warnings(row, [Finding.METADATA_LOST.notice(kind=kind, what=", ".join(lost))])
            if record:
                file.flush()
                record.write(Path(file.name), rows)
        for path, content in new.drawn.items():  # last, so that a rerun knows them as its own
            write_bytes(path, content)
        return rows

    def _report_path(self, source: Path, page: int, pages: int) -> Path | None:
        report = self._config.report
        if report is None:
            return None
        suffix = f"-{page}" if pages > 1 and page else ""
        if len(self._names) == 1:
            return extended(report, suffix)
        name = self._names[source]
        tag = name.name[len(name.name) - len(suffix_of(name)) :] + suffix
        return report.with_suffix("") / extended(name, tag, report.suffix)

    def _report_is_done(self, source: Path, row: Row) -> bool:
        report = self._report_path(source, row["page"], row["pages"])
        return report is None or report.exists()

    def finish(self, rows: list[Row]) -> None:
        """Do nothing, since each file is complete by itself."""


def _device_of(model: object) -> torch.device | None:
    """Return the device of a model's weights, if it is an object that has any."""
    weights = (p for module in modules_behind(model) for p in module.parameters(recurse=False))
    return next((weight.device for weight in weights), None)


def denoise_file(
    source: PathLike | Sequence[PathLike],
    target: PathLike,
    *,
    model: PathLike | Model | None = None,
    sigma: float | None = None,
    correlated: bool | None = None,
    twin: PathLike | None = None,
    frames: bool = False,
    criterion: Literal["estimate", "bound"] = "estimate",
    rho: Rho | None = None,
    local: bool = False,
    per_page: bool = False,
    confidence: float = 0.95,
    peak: float | None = None,
    axes: str | None = None,
    as_float: bool = False,
    report: PathLike | None = None,
    force: bool = False,
    trust_code: bool = False,
    seed: int = 0,
    device: str | torch.device | None = None,
    profile: PathLike | Profile | None = None,
) -> list[Row]:
    """Denoise image files at the best strength, as the command ``wildtorch denoise`` does.

    Parameters
    ----------
    source
        A file, a folder, or a list of them.
    target
        The new file, or a folder for several. In a folder, finished files are skipped on a rerun.
    model
        A spec, as in `load_model`; or a model itself, which gets whole pages and is not recorded
        for a rerun. By default it is the bundled network, blended with the pilot as in `select`.
    sigma, peak
        The noise's standard deviation, and the PSNR's white, in the file's units.
    correlated, criterion, rho, local, confidence
        As in `select`.
    twin
        A file with a second frame of the same scene, or a folder of them.
    frames
        Denoise the mean of the sources, or of a single stack's pages.
    per_page
        Choose gamma for each page of a stack, and not for each channel.
    axes
        A letter for each axis of the file's array, as in ``"TZCYX"``.
    as_float
        Write float32 without rounding, as ``--float`` does.
    report
        Where to save a picture of the images, the error map and the risk curve.
    force
        Overwrite existing outputs. An input is never overwritten.
    trust_code
        As in `load_model`.
    seed
        Of the random signs.
    device
        By default that of a model's own weights, or else CUDA, then MPS, then the CPU.
    profile
        A profile of the instrument from `calibrate`, or its file.

    Returns
    -------
    list of dict
        One row for each page, as ``--json`` prints it: ``gamma``, ``mse``, ``bound``, ``psnr``,
        ``warnings`` and more. Figures are plain numbers in the file's units.

    Raises
    ------
    Exception
        That of the first file that failed, once all the others are done; its notes name the rest.

    References
    ----------
    ``docs/commands.md`` says what is done to a page, and lists the fields of a row.

    Examples
    --------
    >>> import tempfile
    >>> import wildtorch as wt
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/noisy.npy", np.random.default_rng(0).normal(100, 5, (64, 64)))
    ...     (row,) = wt.denoise_file(f"{folder}/noisy.npy", f"{folder}/clean.npy", model="tv")
    >>> round(row["sigma"]), row["mse"] < 5
    (5, True)
    """
    sources = [Path(source)] if isinstance(source, str | os.PathLike) else list(map(Path, source))
    if not sources:
        raise ValueError("source is empty; give at least one file or folder")
    config = Config(
        device=pick_device(_device_of(model) if device is None else device),
        seed=seed,
        force=force,
        trust_code=trust_code,
        axes=axes,
        report=None if report is None else Path(report),
        confidence=confidence,
        peak=peak,
        sigma=sigma,
        correlated=correlated,
        twin=None if twin is None else Path(twin),
        frames=frames,
        criterion=criterion,
        rho=rho,
        local=local,
        per_page=per_page,
        as_float=as_float,
        profile=load_profile(profile) if isinstance(profile, str | os.PathLike) else profile,
    )
    errors: dict[Path, Exception] = {}
    job = DenoiseJob(sources, target, model, config)
    if note := passed_over(sources, skip=Path(target)):
        warnings.warn(note, stacklevel=2)
    rows, _ = process_all(job, Ranks(), lambda error, path: errors.update({path: error}))
    if errors:
        (path, first), *others = errors.items()
        first.add_note(f"(in {path})")
        for path, error in others:
            first.add_note(f"{path} failed too: {error}")
        raise first
    return list(map(for_json, rows))
