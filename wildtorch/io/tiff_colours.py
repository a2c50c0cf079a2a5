"""Between what a TIFF page stores and the values that are denoised."""

from typing import Any

import numpy as np
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from wildtorch.io.axes import ImageError
from wildtorch.io.photo import cmyk_to_rgb

_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_SMOOTH_TABLE = 40  # of 255, from one entry to the next


def _palette(tags: Any) -> np.ndarray:
    colours = tags.colormap.T
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def has_lookup_table(tags: Any) -> bool:
    """Tell a table that only colours intensities from a palette whose indices mean nothing."""
    if tags.photometric != PHOTOMETRIC.PALETTE or tags.bitspersample < 8:
        return False
    steps = np.abs(np.diff(_palette(tags).astype(int), axis=0))
    return bool(tags.parent.is_imagej or steps.max() <= _SMOOTH_TABLE)


class Colours:
    """How one page stores its colours, and how its new values are stored."""

    def __init__(self, tags: TiffPage) -> None:
        self._tags: Any = tags
        stored, self._bits = tags.photometric, tags.bitspersample
        self.table = has_lookup_table(tags)
        self._palette = _palette(tags) if stored == PHOTOMETRIC.PALETTE and not self.table else None
        if self._palette is not None and (self._palette == self._palette[:, :1]).all():
            self._palette = self._palette[:, :1]
        self._inks = stored == PHOTOMETRIC.SEPARATED and self._bits == 8
        decoded = stored == PHOTOMETRIC.YCBCR and tags.compression == COMPRESSION.JPEG
        if stored not in (*_GREY, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE) and not (
            decoded or self._inks
        ):
            raise ImageError(
                f"its colour space, {PHOTOMETRIC(stored).name}, is unsupported; use RGB"
            )
        if tags.dtype is None:
            raise ImageError(f"its samples of {self._bits} bits are unsupported")
        self.converted = self._inks or self._palette is not None
        self.widened = not isinstance(self._bits, int) or self._bits < 8
        self.dtype = np.dtype(np.uint8 if self.converted or self.widened else tags.dtype)
        self._inverted = stored == PHOTOMETRIC.MINISWHITE and self.dtype.kind == "u"
        self.own = 1 if stored in _GREY or self.table else 3  # the samples that are not extra
        self.own = self.own if self._palette is None else self._palette.shape[1]
        given = 4 if self._inks else 1 if self._palette is not None else self.own
        missing = tags.samplesperpixel - given - len(tags.extrasamples)
        self.extras = [*tags.extrasamples, *[EXTRASAMPLE.UNSPECIFIED] * missing]

    @property
    def alpha(self) -> int | None:
        """Return the band that the file calls alpha."""
        return next((self.own + i for i, kind in enumerate(self.extras) if kind), None)

    def flipped(self, page: np.ndarray) -> np.ndarray:
        """Go between values and samples, where the least sample is white."""
        if not self._inverted:
            return page
        white = page.dtype.type(255 if self.widened else 2**self._bits - 1)
        return np.concatenate([white - page[..., :1].clip(max=white), page[..., 1:]], -1)

    def values(self, page: np.ndarray) -> np.ndarray:
        """Turn stored samples, (H, W, S), into grey or RGB values and the extra bands."""
        indices = page[..., 0]
        if self.widened and isinstance(self._bits, int):  # tifffile widens unequal depths itself
            page = (page * (255 / (2**self._bits - 1))).round().astype(np.uint8)
        if self._palette is not None:
            return np.concatenate([self._palette[indices.astype(int)], page[..., 1:]], -1)
        if self._inks:
            inks = Image.frombytes("CMYK", page.shape[1::-1], page[..., :4].tobytes())
            return np.concatenate([cmyk_to_rgb(inks, self._tags.iccprofile), page[..., 4:]], -1)
        return self.flipped(page)

    def options(self, as_float: bool) -> dict[str, Any]:
        """Return tifffile's options for writing new values."""
        if self.table and not as_float and not self.extras:
            return {"photometric": PHOTOMETRIC.PALETTE, "colormap": self._tags.colormap}
        white = self._tags.photometric == PHOTOMETRIC.MINISWHITE
        grey = PHOTOMETRIC.MINISWHITE if white else PHOTOMETRIC.MINISBLACK
        return {
            "photometric": PHOTOMETRIC.RGB if self.own == 3 else grey,
            "extrasamples": self.extras or None,
        }
