"""An image file as a tensor."""

import os
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from wildtorch.io.axes import ImageError, check_letters
from wildtorch.io.files import open_picture
from wildtorch.io.picture import Sheet
from wildtorch.io.units import Units, by_data, by_type


def _tensor(page: np.ndarray, sheet: Sheet, scale: str, keep_nan: bool) -> Tensor:
    page = page[..., sheet.bands]
    if sheet.calibration != (1, 0):
        page = sheet.calibration[0] * page.astype(np.float64) + sheet.calibration[1]
    finite = np.asarray(np.isfinite(page).all(2)) if page.dtype.kind == "f" else None
    if finite is not None and not (finite.any() if keep_nan else finite.all()):
        nans, infinite = (int(test(page).any(-1).sum()) for test in (np.isnan, np.isinf))
        raise ImageError(
            f"{nans} NaN and {infinite} infinite pixels; read it with keep_nan=True, and pass "
            "mask=y.isfinite()"
        )
    if scale == "data":
        return by_data(page, finite).to_tensor(page, np.inf)
    return (by_type(page.dtype) if scale == "type" else Units(0.0, 1.0)).to_tensor(page, np.inf)


def read_image(
    path: str | os.PathLike[str],
    *,
    scale: Literal["type", "data", "none"] = "type",
    axes: str | None = None,
    keep_nan: bool = False,
) -> Tensor:
    """Read an image file as float32 (B, C, H, W), upright and without alpha; B counts its pages.

    Parameters
    ----------
    path
        A PNG, JPEG, TIFF, BMP, WebP, PGM, PPM, NPY, MRC, NIfTI or FITS file, with pages of at most
        300 megapixels.
    scale
        ``"type"`` divides integers by their type's largest value, and leaves floats alone.
        ``"data"`` maps each page's own range to 0..1, which suits networks when the values fill
        little of their type. ``"none"`` keeps the file's values.
    axes
        A letter for each axis, as the commands' ``--axes``, where the file does not tell them.
    keep_nan
        Let NaN and infinite pixels through, to be left out with ``mask=``.
    """
    if scale not in ("type", "data", "none"):
        raise ValueError(f"scale must be 'type', 'data' or 'none', not {scale!r}")
    with open_picture(Path(path), axes and check_letters(axes)) as source:
        sheets = source.picture.sheets
        pages = [source.page(index) for index in range(len(sheets))]
    try:
        if len({(sheet.shape[:2], len(sheet.bands)) for sheet in sheets}) > 1:
            raise ImageError("its pages differ in size, so they do not form one batch")
        pairs = zip(pages, sheets, strict=True)
        return torch.cat([_tensor(page, sheet, scale, keep_nan) for page, sheet in pairs])
    except ImageError as error:
        raise ImageError(f"{path}: {error}") from None
