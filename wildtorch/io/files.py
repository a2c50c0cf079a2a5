"""Read a file by its content, and write one by its suffix."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from wildtorch.io import photo, raw, tiff
from wildtorch.io.picture import ImageError, Picture


@dataclass(frozen=True)
class _Format:
    magic: bytes
    suffixes: tuple[str, ...]
    read: Callable[[Path, str], Picture]
    write: Callable[[Picture, str, BinaryIO], None]
    types: tuple[str, ...] | None = ("uint8",)  # None: any
    alpha: bool = True
    pages: bool = False


_DEEP = ("uint8", "uint16")
_FORMATS = {
    "PNG": _Format(rb"\x89PNG", (".png",), photo.read, photo.write, _DEEP),
    "JPEG": _Format(rb"\xff\xd8\xff", (".jpg", ".jpeg"), photo.read, photo.write, alpha=False),
    "BMP": _Format(rb"BM", (".bmp",), photo.read, photo.write),
    "WEBP": _Format(rb"RIFF....WEBP", (".webp",), photo.read, photo.write),
    "TIFF": _Format(
        rb"II[*+]\0|MM\0[*+]", (".tif", ".tiff"), tiff.read, tiff.write, None, pages=True
    ),
    "NPY": _Format(rb"\x93NUMPY", (".npy",), raw.read_npy, raw.write_npy, None, pages=True),
    "PGM": _Format(
        rb"P[2356]\s",
        (".pgm", ".ppm", ".pnm"),
        raw.read_netpbm,
        raw.write_netpbm,
        _DEEP,
        alpha=False,
    ),
}
SUFFIXES = {suffix: kind for kind, form in _FORMATS.items() for suffix in form.suffixes}


def _read(path: Path) -> Picture:
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise ImageError("the file is empty")
    kind = next((k for k, form in _FORMATS.items() if re.match(form.magic, head, re.DOTALL)), None)
    if kind is None:
        raise ImageError(f"not an image in a known format ({', '.join(_FORMATS)})")
    try:
        picture = _FORMATS[kind].read(path, kind)
    except (ImageError, MemoryError):
        raise
    except Exception as error:  # each decoder has its own classes for damaged data
        raise ImageError(f"damaged or truncated {kind} data ({error})") from error
    if any(page.dtype.kind not in "uif" for page in picture.pages):
        raise ImageError(f"its values are {picture.pages[0].dtype}, not integers or floats")
    return picture


def read_picture(path: Path) -> Picture:
    """Read an image file; any failure is an error of one line that names the file."""
    try:
        return _read(path)
    except OSError as error:
        raise type(error)(f"{path}: {error.strerror or error}") from None
    except ImageError as error:
        raise ImageError(f"{path}: {error}") from error.__cause__


def format_for(picture: Picture, source: Path, target: Path) -> str:
    """Choose the output's format, and refuse one that would lose depth, alpha or pages."""
    suffix = target.suffix.lower()
    if suffix == source.suffix.lower():
        return picture.format
    if suffix not in SUFFIXES:
        raise ImageError(f"cannot write {target}: use one of {', '.join(SUFFIXES)}")
    kind = SUFFIXES[suffix]
    form, page = _FORMATS[kind], picture.colour(0)
    losses = {
        f"{page.dtype.name} values": form.types is not None and page.dtype.name not in form.types,
        "alpha": picture.has_alpha and not form.alpha,
        f"{len(picture.pages)} pages": len(picture.pages) > 1 and not form.pages,
        f"{page.shape[2]} channels": page.shape[2] not in (1, 3) and form.types is not None,
    }
    if lost := [what for what, loses in losses.items() if loses and kind != picture.format]:
        raise ImageError(f"cannot write {target}: {kind} cannot hold {' or '.join(lost)}; use .tif")
    return kind


def write_picture(picture: Picture, kind: str, file: BinaryIO) -> None:
    """Encode `picture` in the format that `format_for` chose."""
    _FORMATS[kind].write(picture, kind, file)
