"""What MRC, NIfTI and FITS share: an optional package, and plain runs of grey pages."""

import gzip
import importlib
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import BinaryIO, cast

import numpy as np

from wildtorch.io.axes import Axes, ImageError
from wildtorch.io.picture import PageInfo, native

_GZIP = b"\x1f\x8b"


def package(name: str, kind: str) -> ModuleType:
    """Import the package that knows a format's headers."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImageError(
            f"{kind} files need {name.partition('.')[0]}, from the extra 'science': "
            'pip install "wildtorch-denoise[science]"'
        ) from None


def opened(path: Path) -> BinaryIO:
    """Open a file that may be gzipped."""
    with path.open("rb") as file:
        zipped = file.read(2) == _GZIP
    return cast(BinaryIO, gzip.open(path)) if zipped else path.open("rb")


@contextmanager
def unpacked(path: Path) -> Iterator[BinaryIO]:
    """Open it for reading in any order. Gzip starts anew at each step back, so that is undone."""
    with opened(path) as file:
        if not isinstance(file, gzip.GzipFile):
            yield file
            return
        with tempfile.TemporaryFile() as plain:
            shutil.copyfileobj(file, plain)
            plain.seek(0)
            yield plain


def axes_of(shape: tuple[int, ...], lead: str) -> Axes:
    """Name the axes of an array whose pages lie along the last letters of `lead`, or unnamed."""
    count = len(shape) - 2
    if count < 0:
        raise ImageError(f"an array of shape {shape} is no image; it needs rows and columns")
    return Axes(tuple(map(int, shape)), lead.rjust(count, "Q")[-count or len(lead) :] + "YX")


def read_page(
    file: BinaryIO, start: int, index: int, info: PageInfo, stored: np.dtype
) -> np.ndarray:
    """Read one of the pages that follow each other from `start` on."""
    size = info.shape[0] * info.shape[1] * stored.itemsize
    file.seek(start + index * size)
    if len(content := file.read(size)) < size:
        raise EOFError(f"page {index} is cut short")
    return native(np.frombuffer(content, stored).reshape(info.shape))


def write_pages(file: BinaryIO, pages: Iterable[np.ndarray], stored: np.dtype) -> int:
    """Write pages one after the other, and count the bytes."""
    return sum(file.write(page.astype(stored).tobytes()) for page in pages)
