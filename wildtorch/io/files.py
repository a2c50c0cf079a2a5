"""Read a file by its content, and write one by its suffix."""

import gzip
import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wildtorch.io.axes import ImageError
from wildtorch.io.picture import Output, Picture
from wildtorch.io.renamed_axes import with_axes
from wildtorch.io.science import opened

_HEAD = 352  # bytes, which hold every magic


@dataclass(frozen=True)
class _Format:
    magic: bytes
    suffixes: tuple[str, ...]
    reader: str  # the module and the class, imported on first use
    types: tuple[str, ...] | None = ("uint8",)  # None: any
    bands: tuple[int, ...] | None = (1, 3)  # None: any number
    alpha: bool = True
    pages: bool = False

    @property
    def picture(self) -> Any:
        module, _, name = self.reader.partition(".")
        return getattr(importlib.import_module(f"wildtorch.io.{module}"), name)


_DEEP = ("uint8", "uint16")
_MRC_TYPES = (*_DEEP, "int8", "int16", "float16", "float32")
_GREY_STACK: dict[str, Any] = {"bands": (1,), "alpha": False, "pages": True}
_FORMATS = {
    "PNG": _Format(rb"\x89PNG", (".png",), "photo.Photo", _DEEP),
    "JPEG": _Format(rb"\xff\xd8\xff", (".jpg", ".jpeg"), "photo.Photo", alpha=False),
    "WEBP": _Format(rb"RIFF....WEBP", (".webp",), "photo.Photo"),
    "TIFF": _Format(rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"), "tiff.Tiff", None, None, pages=True),
    "NPY": _Format(rb"\x93NUMPY", (".npy",), "npy.Npy", None, None, pages=True),
    "FITS": _Format(
        rb"SIMPLE  =", (".fits", ".fit", ".fts", ".fits.gz"), "fits.Fits", None, **_GREY_STACK
    ),
    "NIfTI": _Format(
        rb".{344}n\+1\0|....n\+2\0", (".nii", ".nii.gz"), "nifti.Nifti", None, **_GREY_STACK
    ),
    "MRC": _Format(
        rb".{208}MAP",
        (".mrc", ".mrcs", ".map", ".rec", ".st"),
        "mrc.Mrc",
        _MRC_TYPES,
        **_GREY_STACK,
    ),
    "BMP": _Format(rb"BM", (".bmp",), "photo.Photo"),
    "PGM": _Format(rb"P[2356]\s", (".pgm", ".ppm", ".pnm"), "netpbm.Netpbm", _DEEP, alpha=False),
}
SUFFIXES = {suffix: kind for kind, form in _FORMATS.items() for suffix in form.suffixes}


def suffix_of(path: Path) -> str:
    """Return the suffix in lower case, with the one before it if that is gzip's."""
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else [path.suffix]).lower()


def holds_floats(path: Path) -> bool:
    """Tell whether the format that `path` names holds float32; an unknown one may."""
    form = _FORMATS.get(SUFFIXES.get(suffix_of(path), ""))
    return form is None or form.types is None or "float32" in form.types


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Make any failure an error of one line that names the file."""
    try:
        yield
    except ImageError as error:
        raise ImageError(f"{path}: {error}") from error.__cause__
    except MemoryError:
        raise
    except Exception as error:  # each decoder has its own classes for damaged data
        if isinstance(error, OSError) and error.errno:
            raise type(error)(f"{path}: {error.strerror}") from None
        raise ImageError(f"{path}: damaged or truncated {kind} data ({error})") from error


def _kind_of(path: Path) -> str:
    with opened(path) as file:
        head, zipped = file.read(_HEAD), isinstance(file, gzip.GzipFile)
    if not head:
        raise ImageError("the file is empty")
    for kind, form in _FORMATS.items():
        if re.match(form.magic, head, re.DOTALL):
            if zipped and not form.suffixes[-1].endswith(".gz"):
                raise ImageError(f"a gzipped {kind} file cannot be read; unpack it first")
            return kind
    raise ImageError(f"not an image in a known format ({', '.join(_FORMATS)})")


@dataclass(frozen=True)
class Opened:
    """A picture whose failures name its file."""

    path: Path
    picture: Picture

    def page(self, index: int) -> np.ndarray:
        """Read a page as (H, W, S)."""
        with _reading(self.path, self.picture.format):
            return self.picture.page(index)


@contextmanager
def open_picture(path: Path, axes: str | None = None) -> Iterator[Opened]:
    """Open an image file; `axes` names those of its array, in place of what the file says."""
    with _reading(path, "gzip"):
        kind = _kind_of(path)
    with _reading(path, kind):
        reader = _FORMATS[kind].picture
        picture = reader(path, kind, axes) if kind == "NPY" else reader(path, kind)
    with picture.resources:
        if axes is not None and kind != "NPY":
            with _reading(path, kind):
                picture = with_axes(picture, axes)
        yield Opened(path, picture)


def format_for(source: Opened, target: Path, as_float: bool) -> str:
    """Choose the output's format, and refuse one that would lose depth, alpha or pages."""
    suffix, picture = suffix_of(target), source.picture
    kind = picture.format if suffix == suffix_of(source.path) else SUFFIXES.get(suffix)
    if kind is None:
        raise ImageError(f"cannot write {target}: use one of {', '.join(SUFFIXES)}")
    form, lost = _FORMATS[kind], {}
    for sheet in dict.fromkeys(picture.sheets):
        floats = as_float or needs_floats(picture, kind)
        dtype, bands = "float32" if floats else sheet.dtype.name, len(sheet.bands)
        lost[f"{dtype} values"] = form.types is not None and dtype not in form.types
        if kind != picture.format:
            lost["alpha"] = sheet.alpha is not None and not form.alpha
            lost[f"{len(picture.sheets)} pages"] = len(picture.sheets) > 1 and not form.pages
            lost[f"{bands} channels"] = form.bands is not None and bands not in form.bands
    if names := [name for name, loses in lost.items() if loses]:
        raise ImageError(
            f"cannot write {target}: {kind} cannot hold {' or '.join(names)}; use .tif"
        )
    return kind


def needs_floats(picture: Picture, kind: str) -> bool:
    """Tell whether the format `kind` needs the true values that the file's header scales to."""
    return kind != picture.format and any(s.calibration != (1, 0) for s in picture.sheets)


def write_picture(
    picture: Picture, kind: str, output: Output, file: BinaryIO, *, zipped: bool = False
) -> list[str]:
    """Encode new pages in the format that `format_for` chose; name the metadata that are lost."""
    if needs_floats(picture, kind):
        lines = (sheet.calibration for sheet in picture.sheets)
        pages = (a * page + b for (a, b), page in zip(lines, output.pages, strict=True))
        output = replace(output, pages=(page.astype(np.float32) for page in pages), as_float=True)
    packed: Any = gzip.GzipFile("", "wb", 6, file, mtime=0) if zipped else nullcontext(file)
    with packed as stream:
        if kind == picture.format:
            return picture.rewrite(output, stream)
        return write_anew(picture, kind, output, stream)


def write_anew(picture: Picture, kind: str, output: Output, file: BinaryIO) -> list[str]:
    """Do so with only those metadata that pass between formats."""
    return _FORMATS[kind].picture.write(kind, picture, output, file)
