"""An image file in memory: its pages in their own type, and what must survive a rewrite."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_PIXELS = 300_000_000  # over all pages


class ImageError(ValueError):
    """A file that cannot be read or written as an image."""


@dataclass(frozen=True)
class Layout:
    """The axes of an array in its file: Y and X, S for channels, any other letter for pages."""

    shape: tuple[int, ...]
    axes: str

    def _order(self) -> list[int]:
        return sorted(range(len(self.axes)), key=lambda i: "YXS".find(self.axes[i]))

    @property
    def pages(self) -> int:
        """Count the pages."""
        return int(
            np.prod([n for n, a in zip(self.shape, self.axes, strict=True) if a not in "YXS"])
        )

    def split(self, array: np.ndarray) -> list[np.ndarray]:
        """Cut the array into (H, W, S) pages."""
        height, width = (self.shape[self.axes.index(axis)] for axis in "YX")
        return list(array.transpose(self._order()).reshape(self.pages, height, width, -1))

    def join(self, pages: list[np.ndarray]) -> np.ndarray:
        """Invert `split`."""
        order = self._order()
        return np.stack(pages).reshape([self.shape[i] for i in order]).transpose(np.argsort(order))


@dataclass(frozen=True)
class Picture:
    """The upright pages of one file."""

    pages: list[np.ndarray]  # each (H, W, S)
    format: str
    has_alpha: bool = False  # in the last channel
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    layout: Layout | None = None  # of a TIFF or NPY that is one array
    options: dict[str, Any] = field(default_factory=dict)  # for rewriting in the same format

    def colour(self, page: int) -> np.ndarray:
        """Return a page without its alpha channel."""
        return self.pages[page][..., :-1] if self.has_alpha else self.pages[page]


def check_size(pixels: int) -> None:
    """Refuse, from the header, a file that is empty or too large."""
    if pixels > MAX_PIXELS:
        raise ImageError(
            f"too large: {pixels / 1e6:,.0f} megapixels, and the limit is {MAX_PIXELS // 10**6}"
        )
    if pixels == 0:
        raise ImageError("it holds no pixels")


def upright(page: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        page = page.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        page = page[:, ::-1]
    return page[::-1] if orientation in (3, 4, 7, 8) else page
