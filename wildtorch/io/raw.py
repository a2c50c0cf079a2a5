"""Formats that are little more than an array: NPY, PGM and PPM."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from wildtorch.io.picture import ImageError, Layout, Picture, check_size

_MOST_CHANNELS = 4


def _axes(shape: tuple[int, ...]) -> str:
    """Guess the axes: one of at most 4 entries, last or just before the rows, holds channels."""
    if not 2 <= len(shape) <= 4:
        raise ImageError(f"an array of shape {shape} is no image; expected 2 to 4 dimensions")
    pages = "N" * (len(shape) - 3)
    if len(shape) == 2:
        return "YX"
    if shape[-1] <= _MOST_CHANNELS:
        return pages + "YXS"
    return pages + ("SYX" if shape[-3] in (1, 3) else "ZYX")


def read_npy(path: Path, kind: str) -> Picture:
    """Read an array of real numbers; one of objects would run code and is refused."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    layout = Layout(array.shape, _axes(array.shape))
    samples = array.shape[layout.axes.index("S")] if "S" in layout.axes else 1
    check_size(array.size // max(samples, 1))
    return Picture(layout.split(np.array(array)), kind, has_alpha=samples == 4, layout=layout)


def write_npy(picture: Picture, kind: str, file: BinaryIO) -> None:
    """Write in the source's layout, or else as (H, W), (H, W, C) or pages of those."""
    if picture.layout:
        array = picture.layout.join(picture.pages)
    else:
        array = np.stack(picture.pages)
        array = array.squeeze(tuple(axis for axis in (0, 3) if array.shape[axis] == 1))
    np.save(file, np.ascontiguousarray(array), allow_pickle=False)


def read_netpbm(path: Path, kind: str) -> Picture:
    """Read PGM or PPM values as stored, whatever their maximum."""
    from netpbmfile import NetpbmFile

    with NetpbmFile(path) as file:
        check_size(file.width * file.height * file.frames)
        array = file.asarray()
        native = array.astype(array.dtype.newbyteorder("="))
        pages = list(native.reshape(-1, file.height, file.width, file.depth))
        return Picture(pages, kind, options={"maxval": file.maxval})


def write_netpbm(picture: Picture, kind: str, file: BinaryIO) -> None:
    """Write binary PGM or PPM, with the source's maximum."""
    from netpbmfile import imwrite

    pages = np.stack(picture.pages)
    maxval = picture.options.get("maxval", np.iinfo(pages.dtype).max)
    grey = pages.shape[3] == 1
    pages = (pages[..., 0] if grey else pages).clip(max=maxval)
    imwrite(
        file,
        pages[0] if len(pages) == 1 else pages,
        maxval=maxval,
        magicnumber="P5" if grey else "P6",
    )
