"""A file whose axes the user has named."""

from dataclasses import replace
from typing import BinaryIO

import numpy as np

from wildtorch.io.axes import Axes, ImageError
from wildtorch.io.picture import Output, Picture


class _Recut(Picture):
    """Pages that lie across those of the file, which is therefore held whole."""

    def __init__(self, inner: Picture, stored: Axes, named: Axes) -> None:
        super().__init__(inner.format)
        self._inner, self._stored, self._named = inner, stored, named
        self.metadata, self.resources = inner.metadata, inner.resources
        self._array = np.empty(stored.shape, inner.sheets[0].dtype)
        for index in range(stored.pages):
            stored.page(self._array, index)[...] = inner.page(index)
        self.lay_out(named, replace(inner.sheets[0], alpha=None, rgb=False))

    def page(self, index: int) -> np.ndarray:
        return self._named.page(self._array, index)

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        array = np.empty(self._array.shape, output.dtype(self.sheets[0]))
        for index, page in enumerate(output.pages):
            self._named.page(array, index)[...] = page
        pages = (self._stored.page(array, index) for index in range(self._stored.pages))
        return self._inner.rewrite(Output(pages, output.as_float), file)


def with_axes(picture: Picture, letters: str) -> Picture:
    """Give the axes of a picture's array the user's meaning."""
    if (stored := picture.axes) is None:
        raise ImageError("its pages do not form one array, so --axes does not apply")
    named = Axes.named(stored.shape, letters[::-1] if picture.reversed_axes else letters)
    if any(named.letters.find(letter) != stored.letters.find(letter) for letter in "YXS"):
        return _Recut(picture, stored, named)
    picture.lay_out(named, picture.sheets[0])
    return picture
