"""A picture seen in another shape: with axes that the user has named, or without its repeats."""

from collections.abc import Callable
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from wildtorch.io.axes import Axes, ImageError
from wildtorch.io.picture import Output, PageInfo, Picture, single


class _Recut(Picture):
    """Pages that lie across those of the file, which is therefore held whole."""

    def __init__(self, inner: Picture, stored: Axes, named: Axes) -> None:
        super().__init__(inner.format)
        self._inner, self._stored, self._named = inner, stored, named
        # Its axes are not the header's, so only a rewrite of the whole file keeps their geometry.
        self.metadata = replace(inner.metadata, spacing=None, header=None)
        self.resources = inner.resources
        self._array = np.empty(stored.shape, inner.infos[0].dtype)
        for index in range(stored.pages):
            stored.page(self._array, index)[...] = inner.page(index)
        self.lay_out(named, replace(inner.infos[0], alpha=None, rgb=False))

    def page(self, index: int) -> np.ndarray:
        return self._named.page(self._array, index)

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        array = np.empty(self._array.shape, output.dtype(self.infos[0]))
        for index, page in enumerate(output.pages):
            self._named.page(array, index)[...] = page
        pages = (self._stored.page(array, index) for index in range(self._stored.pages))
        return self._inner.rewrite(replace(output, pages=pages), file)


def with_axes(picture: Picture, letters: str) -> Picture:
    """Give the axes of a picture's array the user's meaning."""
    if (stored := picture.axes) is None:
        raise ImageError("its pages do not form one array, so --axes does not apply")
    named = Axes.named(stored.shape, letters[::-1] if picture.reversed_axes else letters)
    if any(named.letters.find(letter) != stored.letters.find(letter) for letter in "YXS"):
        return _Recut(picture, stored, named)
    picture.lay_out(named, picture.infos[0])
    return picture


def _groups(picture: Picture) -> tuple[list[list[int]], Axes | None]:
    """List the pages that repeat each scene, and give the axes along which the scenes lie."""
    if picture.axes is None:
        by_info: dict[PageInfo, list[int]] = {}
        for index, info in enumerate(picture.infos):
            by_info.setdefault(info, []).append(index)
        return list(by_info.values()), None
    lead = picture.axes.lead
    timed = lead.length("T") > 1
    kept = [i for i, name in enumerate(lead.letters) if (name != "T" if timed else name == "C")]
    shape, letters = tuple(lead.shape[i] for i in kept), "".join(lead.letters[i] for i in kept)
    pages = np.moveaxis(np.arange(lead.pages).reshape(lead.shape), kept, range(len(kept)))
    axes = Axes(shape + picture.infos[0].shape, letters + "YXS")
    return pages.reshape(axes.pages, -1).tolist(), axes.squeezed()


def _in_true_values(info: PageInfo) -> PageInfo:
    if info.calibration == (1, 0):
        return info
    return replace(info, dtype=single(info.dtype), nodata=None, calibration=(1.0, 0.0))


class Collapsed(Picture):
    """A stack's first frames. Repeats lie along T, or else along every axis but the channels."""

    def __init__(self, inner: Picture, write_anew: Callable[..., list[str]]) -> None:
        super().__init__(inner.format)
        self._stack, self._write_anew, self.metadata = inner, write_anew, inner.metadata
        self.groups, self.axes = _groups(inner)
        if min(map(len, self.groups)) < 2:
            raise ImageError("--frames needs two frames or more: several files, or a stack of them")
        self.infos = [_in_true_values(inner.infos[group[0]]) for group in self.groups]

    def page(self, index: int) -> np.ndarray:
        first = self.groups[index][0]
        page, info = self._stack.page(first), self._stack.infos[first]
        if info == self.infos[index]:
            return page
        slope, intercept = info.calibration
        values = np.where(page == info.nodata, np.nan, slope * page + intercept)
        return values.astype(single(info.dtype))

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        """Write a new file, with as much of the old one's header as holds for one frame."""
        return self._write_anew(self, self.format, output, file)
