"""Which files a command reads, and where each result goes."""

import hashlib
import io
import os
import tempfile
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from wildtorch.atomic import write_bytes
from wildtorch.io.files import SUFFIXES, suffix_of
from wildtorch.io.foreign import advice, foreign_kind, is_zarr

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_NAME = 255  # bytes
_HEAD = 132  # bytes, which tell a format that is not ours


def extended(path: Path, tag: str, suffix: str | None = None) -> Path:
    """Add to a name before its suffix, which may be replaced; shorten one that gets too long."""
    cut = len(path.name) - len(suffix_of(path))
    stem, end = path.name[:cut], tag + (path.name[cut:] if suffix is None else suffix)
    if len(os.fsencode(stem + end)) > _LONGEST_NAME:
        end = f"-{hashlib.sha256(os.fsencode(stem)).hexdigest()[:8]}{end}"
    while len(os.fsencode(stem + end)) > _LONGEST_NAME:
        stem = stem[:-1]
    return path.with_name(stem + end)


def check_writable(path: Path) -> None:
    """Refuse a path where no file can be made, and leave nothing behind."""
    try:
        if max(len(os.fsencode(part)) for part in path.parts) > _LONGEST_NAME:
            raise OSError(f"a name has at most {_LONGEST_NAME} bytes")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        tempfile.NamedTemporaryFile(dir=folder, prefix=".").close()
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None


def _within(folder: Path, skip: Path | None) -> list[Path]:
    """List a folder's files, but for hidden ones and our own output; a Zarr array counts as one."""
    found = []
    for parent, folders, files in os.walk(folder):
        inner = [Path(parent, name) for name in folders if not name.startswith(".")]
        inner = [own for own in inner if skip is None or own.resolve() != skip.resolve()]
        folders[:] = [own.name for own in inner if not is_zarr(own)]
        found += [own for own in inner if is_zarr(own)]
        found += [Path(parent, name) for name in files if not name.startswith(".")]
    return sorted(found)


def _is_searched(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def _kind_of_other(path: Path) -> str | None:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return foreign_kind(path, file.read(_HEAD))
    return foreign_kind(path)


def passed_over(given: Sequence[Path], skip: Path | None = None) -> str:
    """Count in one line the files of the given folders that are not taken; empty if none."""
    files = {file for path in given if _is_searched(path) for file in _within(path, skip)}
    others = sorted(file for file in files - set(given) if suffix_of(file) not in SUFFIXES)
    if not others:
        return ""
    kinds = list(map(_kind_of_other, others))
    named = (
        kind or suffix_of(file) or "without a suffix"
        for file, kind in zip(others, kinds, strict=True)
    )
    counts = ", ".join(f"{count} {name}" for name, count in Counter(named).most_common())
    hints = "".join(f"; {advice(kind)}" for kind in dict.fromkeys(filter(None, kinds)))
    return f"passed over {len(others)} file(s) in no format that is read ({counts}){hints}"


def find_inputs(given: Sequence[Path], skip: Path | None = None) -> dict[Path, Path]:
    """Map each distinct input to its name within its folder; `skip` is the output folder."""
    found: dict[Path, tuple[Path, Path]] = {}
    for path in given:
        files = {path: Path(path.name)}
        if _is_searched(path):
            images = (file for file in _within(path, skip) if suffix_of(file) in SUFFIXES)
            files = {file: file.relative_to(path) for file in images}
            if not files:
                others = passed_over([path], skip) or f"those are {', '.join(SUFFIXES)}"
                raise ValueError(f"{path}: the folder holds no image; {others}")
        for file, name in files.items():
            found.setdefault(file.resolve(), (file, name))
    return dict(found.values())


def distinct_names(inputs: dict[Path, Path]) -> dict[Path, Path]:
    """Tag the names that clash, also on a file system that ignores case, by their source."""

    def folded(name: Path) -> str:
        return unicodedata.normalize("NFC", str(name)).casefold()

    def tagged(source: Path, name: Path) -> Path:
        tag = hashlib.sha256(os.fsencode(source.resolve())).hexdigest()[:8]
        return extended(name, f"-{tag}")

    counts = Counter(map(folded, inputs.values()))
    return {s: name if counts[folded(name)] == 1 else tagged(s, name) for s, name in inputs.items()}


class Targets:
    """Guards every write: never onto an input, and onto another file only by force."""

    def __init__(self, inputs: Iterable[Path], force: bool) -> None:
        self._inputs = {self._identity(path) for path in inputs if path.exists()}
        self._force = force
        self._claimed: set[Path] = set()

    @staticmethod
    def _identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    def claim(self, path: Path, *, ours: bool = False) -> None:
        """Refuse a path that must not be written; `ours` marks one that this very job wrote."""
        check_writable(path)
        if path.resolve() in self._claimed:
            raise ValueError(f"{path} is named for two outputs")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; name a file")
        if path.exists() and self._identity(path) in self._inputs:
            raise ValueError(f"{path} is an input, and is never overwritten; choose another output")
        if path.exists() and not (self._force or ours):
            raise FileExistsError(f"{path} already exists; pass --force to overwrite it")
        self._claimed.add(path.resolve())


def check_figure_path(path: Path | None) -> None:
    """Refuse, before any work, a picture format that cannot be saved."""
    if path is not None and path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise ValueError(f"cannot save a picture as {path}; use .png, .jpg, .pdf or .svg")


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a picture whole or not at all."""
    write_bytes(path, render(figure, path))


def render(figure: "Figure", path: Path) -> bytes:
    """Encode a picture in the format that `path` names."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a file name in a script that the font lacks
        figure.savefig(buffer, format=path.suffix[1:].lower())
    return buffer.getvalue()
