"""Which files a command reads, and where each result goes."""

import hashlib
import io
import os
import tempfile
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from wildtorch.atomic import write_bytes
from wildtorch.io.files import SUFFIXES, suffix_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST_NAME = 255  # bytes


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


def find_inputs(given: Sequence[Path], skip: Path | None = None) -> dict[Path, Path]:
    """Map each distinct input to its name within its folder; `skip` is the output folder."""
    found: dict[Path, tuple[Path, Path]] = {}
    for path in given:
        files = {path: Path(path.name)}
        if path.is_dir():
            own_output = skip is not None and path.resolve() in skip.resolve().parents
            files = {
                file: file.relative_to(path)
                for file in sorted(path.rglob("*"))
                if suffix_of(file) in SUFFIXES
                and not file.is_dir()
                and not any(part.startswith(".") for part in file.relative_to(path).parts)
                and not (own_output and skip and skip.resolve() in file.resolve().parents)
            }
            if not files:
                raise ValueError(f"{path}: the folder holds no image ({', '.join(SUFFIXES)})")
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
