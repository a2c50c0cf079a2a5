"""A stack of repeats, seen as the smaller picture of its first frames."""

from dataclasses import replace
from typing import BinaryIO

import numpy as np

from wildtorch.io.axes import Axes, ImageError
from wildtorch.io.files import Opened, write_anew
from wildtorch.io.picture import Output, Picture, Sheet


def _groups(picture: Picture) -> tuple[list[list[int]], Axes | None]:
    """List the pages that repeat each scene, and give the axes along which the scenes lie."""
    if picture.axes is None:
        by_sheet: dict[Sheet, list[int]] = {}
        for index, sheet in enumerate(picture.sheets):
            by_sheet.setdefault(sheet, []).append(index)
        return list(by_sheet.values()), None
    lead = picture.axes.lead
    timed = lead.length("T") > 1
    kept = [i for i, name in enumerate(lead.letters) if (name != "T" if timed else name == "C")]
    shape, letters = tuple(lead.shape[i] for i in kept), "".join(lead.letters[i] for i in kept)
    pages = np.moveaxis(np.arange(lead.pages).reshape(lead.shape), kept, range(len(kept)))
    axes = Axes(shape + picture.sheets[0].shape, letters + "YXS")
    return pages.reshape(axes.pages, -1).tolist(), axes.squeezed()


def _in_true_values(sheet: Sheet) -> Sheet:
    if sheet.calibration == (1, 0):
        return sheet
    return replace(sheet, dtype=np.dtype(np.float32), nodata=None, calibration=(1.0, 0.0))


class Collapsed(Picture):
    """The repeats lie along T, or without one along every axis but the channels."""

    def __init__(self, stack: Opened) -> None:
        inner = stack.picture
        super().__init__(inner.format)
        self._stack, self.metadata = stack, inner.metadata
        self.groups, self.axes = _groups(inner)
        if min(map(len, self.groups)) < 2:
            raise ImageError("--frames needs two frames or more: several files, or a stack of them")
        self.sheets = [_in_true_values(inner.sheets[group[0]]) for group in self.groups]

    def page(self, index: int) -> np.ndarray:
        first = self.groups[index][0]
        page, sheet = self._stack.picture.page(first), self._stack.picture.sheets[first]
        if sheet == self.sheets[index]:
            return page
        slope, intercept = sheet.calibration
        return np.where(page == sheet.nodata, np.nan, slope * page + intercept).astype(np.float32)

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        """Write a new file, since the old one's header speaks of the whole stack."""
        return write_anew(self, self.format, output, file)
