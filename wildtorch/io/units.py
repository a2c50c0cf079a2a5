"""Between a file's own values and the 0..1 that networks expect."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from wildtorch.io.picture import ImageError

_TAIL = 0.001


@dataclass(frozen=True)
class Units:
    """The map ``tensor = (values - offset) / scale``."""

    offset: float
    scale: float

    def to_tensor(self, page: np.ndarray) -> Tensor:
        """Turn an (H, W, C) page into float32 (1, C, H, W)."""
        out = np.empty((1, page.shape[2], *page.shape[:2]), np.float32)
        for channel in range(page.shape[2]):
            out[0, channel] = (page[..., channel].astype(np.float64) - self.offset) / self.scale
        return torch.from_numpy(out)

    def to_page(self, image: Tensor, like: np.ndarray) -> np.ndarray:
        """Turn (1, C, H, W) into a page like `like`, whose further channels (alpha) are kept."""
        out = np.array(like)
        for channel, plane in enumerate(image[0].cpu().numpy()):
            values = plane.astype(np.float64) * self.scale + self.offset
            if like.dtype.kind == "f":
                limit = float(np.finfo(like.dtype).max)
                out[..., channel] = values.clip(-limit, limit)
            else:
                info = np.iinfo(like.dtype)
                highest = np.nextafter(float(info.max), 0) if info.bits == 64 else info.max
                out[..., channel] = values.round().clip(info.min, highest)
        return out


def by_type(page: np.ndarray) -> Units:
    """Map the largest value of an integer type to 1; leave floats as they are."""
    return Units(0.0, 1.0 if page.dtype.kind == "f" else float(np.iinfo(page.dtype).max))


def by_data(page: np.ndarray) -> Units:
    """Map the range of the values, but for a few hot pixels, to 0..1."""
    stride = max(1, round((page.shape[0] * page.shape[1]) ** 0.5) // 1000) | 1
    sample = page[::stride, ::stride].astype(np.float64)
    low, high = np.quantile(sample, [_TAIL, 1 - _TAIL], method="inverted_cdf")
    if low == high:
        low, high = float(page.min()), float(page.max())
    return Units(float(low), float(high - low) or 1.0)


def nominal(page: np.ndarray) -> Units:
    """Use the type's range where the values plainly fill it, and their own range otherwise."""
    typical, low, high = by_type(page), float(page.min()), float(page.max())
    fills = (
        low / typical.scale >= -1
        and (high - low) / typical.scale >= 0.25
        and high <= 2 * typical.scale
    )
    return typical if fills or page.dtype == np.uint8 else Units(low, high - low or 1.0)


def require_finite(page: np.ndarray) -> None:
    """Refuse NaN and infinite pixels, and count them."""
    if page.dtype.kind == "f" and not np.isfinite(page).all():
        nans, infinite = (int(test(page).any(-1).sum()) for test in (np.isnan, np.isinf))
        raise ImageError(f"{nans} NaN and {infinite} infinite pixels; fill or crop them first")


def read_image(
    path: str | os.PathLike[str], *, scale: Literal["type", "data", "none"] = "type"
) -> Tensor:
    """Read an image file as float32 (B, C, H, W), upright and without alpha; B counts its pages.

    Parameters
    ----------
    path
        A PNG, JPEG, TIFF, BMP, WebP, PGM, PPM or NPY file of at most 300 megapixels.
    scale
        ``"type"`` divides integers by their type's largest value, and leaves floats alone.
        ``"data"`` maps each page's own range to 0..1, which suits networks when the values fill
        little of their type. ``"none"`` keeps the file's values.
    """
    from wildtorch.io.files import read_picture

    choices = {"type": by_type, "data": by_data, "none": lambda _: Units(0.0, 1.0)}
    if scale not in choices:
        raise ValueError(f"scale must be 'type', 'data' or 'none', not {scale!r}")
    picture = read_picture(Path(path))
    pages = [picture.colour(index) for index in range(len(picture.pages))]
    try:
        if len({page.shape for page in pages}) > 1:
            raise ImageError("its pages differ in size, so they do not form one batch")
        for page in pages:
            require_finite(page)
    except ImageError as error:
        raise ImageError(f"{path}: {error}") from None
    return torch.cat([choices[scale](page).to_tensor(page) for page in pages])
