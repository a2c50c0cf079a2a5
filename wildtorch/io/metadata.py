"""What a file says besides its pixels, in a form that any format can take from."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

ORIENTATION = 0x0112
_XMP_ORIENTATION = rb"(tiff:Orientation(?:=[\"']|>))\d"
# Millimetres in each unit of length that files name.
_MILLIMETRES = {"m": 1e3, "meter": 1e3, "cm": 10.0, "mm": 1.0, "inch": 25.4, "nm": 1e-6, "Å": 1e-7}
_MILLIMETRES |= dict.fromkeys(("um", "µm", "\\u00B5m", "micron", "microns"), 1e-3)
_NAMES = {
    "icc_profile": "colour profile",
    "dpi": "resolution",
    "spacing": "spacing of the slices",
    "exif": "EXIF",
    "xmp": "XMP",
    "gamma": "gamma",
    "text": "text",
}


@dataclass(frozen=True)
class Metadata:
    """The fields that pass between formats, and the names of all else."""

    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None  # across and down
    spacing: float | None = None  # between the pages along Z, in millimetres
    exif: bytes | None = None
    xmp: bytes | None = None
    gamma: float | None = None
    text: Mapping[str, str] = field(default_factory=dict)
    own: tuple[str, ...] = ()  # what only the file's own format holds
    header: Any = None  # that of an MRC, NIfTI or FITS file, for a mean of its frames

    def beyond(self, held: Collection[str]) -> list[str]:
        """Name what is lost in another format, which holds the fields `held`."""
        lost = (name for key, name in _NAMES.items() if getattr(self, key) and key not in held)
        return [*lost, *self.own]

    @property
    def comment(self) -> str:
        """Spell the text for a format that has room for just one."""
        plain = ("Description", "Comment")
        return "\n".join(v if k in plain else f"{k}: {v}" for k, v in self.text.items())

    def upright(self, orientation: int) -> "Metadata":
        """Describe the picture once its orientation is applied."""
        from PIL import Image

        if orientation == 1:
            return self
        exif = Image.Exif()
        exif.load(self.exif or b"")
        exif.pop(ORIENTATION, None)
        return replace(
            self,
            dpi=self.dpi[::-1] if self.dpi and orientation > 4 else self.dpi,
            exif=exif.tobytes() if exif else None,
            xmp=self.xmp and re.sub(_XMP_ORIENTATION, rb"\g<1>1", self.xmp),
        )


def upright(page: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        page = page.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        page = page[:, ::-1]
    return page[::-1] if orientation in (3, 4, 7, 8) else page


def millimetres(length: float, unit: str) -> float | None:
    """Convert a length; None if the unit or the length tells nothing."""
    return (
        float(length) * _MILLIMETRES[unit] if unit in _MILLIMETRES and 0 < length < np.inf else None
    )


def from_millimetres(length: float, unit: str) -> float:
    """Invert `millimetres`."""
    return length / _MILLIMETRES[unit]


def dpi_of(across: float, down: float, unit: str) -> tuple[float, float] | None:
    """Turn the size of a pixel into a resolution; None if the unit or the size tells nothing."""
    if millimetres(across, unit) is None or millimetres(down, unit) is None:
        return None
    inch = _MILLIMETRES["inch"] / _MILLIMETRES[unit]
    return inch / float(across), inch / float(down)


def pixel_size(dpi: tuple[float, float], unit: str) -> tuple[float, float]:
    """Invert `dpi_of`."""
    inch = _MILLIMETRES["inch"] / _MILLIMETRES[unit]
    return inch / dpi[0], inch / dpi[1]
