"""The parts of a page that are denoised by themselves, and the pixels of each that count."""

from dataclasses import dataclass

import numpy as np
import torch

from wildtorch.io.picture import Sheet
from wildtorch.io.units import by_data
from wildtorch.noise.pictures import LEAST_SIDE
from wildtorch.survey.layout import Layout
from wildtorch.survey.survey import Survey, survey, union

_ALL = slice(None)
_ROUGH_TAIL = 0.1
_MOST_ROWS = 1024  # that tell the layout


@dataclass(frozen=True)
class Part:
    """Some bands of a page, or one plane of its mosaic."""

    name: str
    bands: tuple[int, ...]
    rows: slice
    columns: slice
    copies: bool = False  # the bands are equal, so one stands for all

    @property
    def channels(self) -> int:
        """Count the channels that a model gets."""
        return 1 if self.copies else len(self.bands)

    def of(self, page: np.ndarray) -> np.ndarray:
        """Take this part's values, (H, W, C)."""
        bands, page = self.bands[:1] if self.copies else self.bands, page[self.rows, self.columns]
        run = bands == tuple(range(bands[0], bands[-1] + 1))
        return page[..., bands[0] : bands[-1] + 1] if run else page[..., list(bands)]

    def fits(self, page: np.ndarray) -> bool:
        """Tell whether a page can be cut so without losing a band."""
        first, *others = (page[..., band] for band in self.bands)
        return not self.copies or all(np.array_equal(first, band, True) for band in others)


@dataclass(frozen=True)
class Pixels:
    """The values of a part, and which of them count."""

    values: np.ndarray
    counted: np.ndarray | None  # (H, W); None is all
    blank: bool  # no pixel has noise
    extreme: bool

    @property
    def count(self) -> int:
        """Count the values that count."""
        if self.counted is None:
            return self.values.size
        return int(self.counted.sum()) * self.values.shape[2]


def known_pixels(values: np.ndarray, nodata: float | None) -> np.ndarray | None:
    """Mark the pixels, (H, W), that hold data; None is all."""
    known = np.isfinite(values)
    if nodata is not None:
        with np.errstate(over="ignore"):
            known &= values != (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)
    return None if known.all() else known.all(2)


def _surveyed(values: np.ndarray, known: np.ndarray | None) -> Survey:
    y = by_data(values, known, _ROUGH_TAIL).to_tensor(values)
    return survey(y, None if known is None else torch.from_numpy(~known)[None, None])


def pixels_of(values: np.ndarray, nodata: float | None) -> Pixels:
    """Leave out NaN, the no-data value, areas without noise and extreme pixels."""
    known = known_pixels(values, nodata)
    if known is not None and not known.any():
        return Pixels(np.zeros_like(values), None, blank=True, extreme=False)
    found = _surveyed(values, known)
    aside = union(found.masked, found.flat, found.extreme)
    if aside is None:
        return Pixels(values, None, blank=bool((values == values[0, 0]).all()), extreme=False)
    if aside.all():
        return Pixels(values, known, blank=True, extreme=False)
    # An extreme area that is also constant is a fill, of which nobody needs to be told.
    extreme = found.extreme is not None and bool(
        (found.extreme if found.flat is None else found.extreme & ~found.flat).any()
    )
    return Pixels(values, ~aside[0, 0].numpy(), blank=False, extreme=extreme)


def _layout(values: np.ndarray, nodata: float | None) -> Layout:
    top = max(0, len(values) - _MOST_ROWS) // 2
    values = values[top : top + _MOST_ROWS]
    known = known_pixels(values, nodata)
    if known is not None and not known.any():
        return Layout.JOINT if values.shape[2] == 1 else Layout.CHANNELS
    return next(iter(_surveyed(values, known).layouts), Layout.JOINT)


def _joint(bands: list[int], *, copies: bool = False) -> Part:
    name = f"channel {bands[0]}" if len(bands) == 1 else "colour"
    return Part(name, tuple(bands), _ALL, _ALL, copies)


def whole(sheet: Sheet) -> list[Part]:
    """Keep a page in one part."""
    return [_joint(sheet.bands)]


def parts_of(page: np.ndarray, sheet: Sheet) -> list[Part]:
    """Keep colours together unless they are unequal; take other bands and planes one by one."""
    bands, first = sheet.bands, []
    if len(bands) == 3 or sheet.rgb:
        grey, colour = _joint(bands[:3], copies=True), _joint(bands[:3])
        if grey.fits(page):
            first, bands = [grey], bands[3:]
        elif _layout(colour.of(page), sheet.nodata) is Layout.JOINT:
            first, bands = [colour], bands[3:]
    parts = first + [_joint([band]) for band in bands]
    values = parts[0].of(page)
    if len(parts) > 1 or values.shape[2] > 1 or min(values.shape[:2]) < 2 * LEAST_SIDE:
        return parts
    if _layout(values, sheet.nodata) is not Layout.MOSAIC:
        return parts
    return [
        Part(f"plane {rows.start}{columns.start}", parts[0].bands, rows, columns, parts[0].copies)
        for _, rows, columns in Layout.MOSAIC.parts(1)
    ]


def layout_of(parts: list[Part]) -> Layout:
    """Name the way in which a page was cut."""
    if len(parts) == 1:
        return Layout.JOINT
    return Layout.CHANNELS if parts[0].rows == _ALL else Layout.MOSAIC
