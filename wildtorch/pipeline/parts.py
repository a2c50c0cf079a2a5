"""The parts of a page that are denoised by themselves, and the pixels of each that count."""

import zlib
from dataclasses import dataclass

import numpy as np
import torch

from wildtorch.io.axes import ImageError
from wildtorch.io.files import Opened
from wildtorch.io.picture import PageInfo
from wildtorch.io.units import by_distinct_values
from wildtorch.noise.around import anomalies_of
from wildtorch.noise.profile import Profile
from wildtorch.preprocess.anomalies import DISTINCT_TAIL, Anomalies, union
from wildtorch.preprocess.channels import Layout, Part, Policy, split
from wildtorch.results import Row
from wildtorch.tensors import LEAST_SIDE


def values_of(part: Part, page: np.ndarray) -> np.ndarray:
    """Take a part's values, (H, W, C), from a page (H, W, S)."""
    return page[part.pixels][..., part.channel_index]


def fits(part: Part, page: np.ndarray) -> bool:
    """Tell whether a page can be cut so without losing a band."""
    first, *others = (page[..., band] for band in part.bands)
    return not part.copies or all(np.array_equal(first, band, True) for band in others)


def known_pixels(values: np.ndarray, nodata: float | None) -> np.ndarray | None:
    """Mark the pixels, (H, W), that hold data; None is all."""
    known = np.isfinite(values)
    if nodata is not None:
        with np.errstate(over="ignore"):
            known &= values != (values.dtype.type(nodata) if values.dtype.kind == "f" else nodata)
    return None if known.all() else known.all(2)


@dataclass(frozen=True)
class Detection:
    """What was found in a part. It is small enough to keep for every page of a stack."""

    packed_marks: bytes | None = None  # the pixels that count, as compressed bits; None is all
    blank: bool = False  # no pixel has noise
    extreme: bool = False  # some pixels are left out as extreme
    layout: Layout = Layout.JOINT
    copies: bool = False  # as in `Anomalies`
    empty: bool = False  # no pixel has data

    @classmethod
    def of(cls, values: np.ndarray, nodata: float | None, profile: Profile | None) -> "Detection":
        """Leave out NaN, the no-data value, areas without noise and extreme pixels."""
        known = known_pixels(values, nodata)
        if known is not None and not known.any():
            layout = Layout.CHANNELS if values.shape[2] > 1 else Layout.JOINT
            return cls(blank=True, layout=layout, empty=True)
        y = by_distinct_values(values, known, DISTINCT_TAIL).to_tensor(values)
        masked = None if known is None else torch.from_numpy(~known)[None, None]
        found = anomalies_of(y, masked, profile)
        layout = next(iter(found.layouts), Layout.JOINT)
        ignored = union(found.masked, found.flat, found.extreme)
        if ignored is None:
            return cls(None, bool((values == values[0, 0]).all()), False, layout, found.copies)
        if ignored.all():
            return cls(_packed(known), True, False, layout, found.copies)
        # An extreme area that is also constant is a fill, of which nobody needs to be told.
        extreme = found.extreme is not None and bool(
            (found.extreme if found.flat is None else found.extreme & ~found.flat).any()
        )
        return cls(_packed(~ignored[0, 0].numpy()), False, extreme, layout, found.copies)

    @property
    def anomalies(self) -> Anomalies:
        """Return what an estimator needs to know besides the mask."""
        layouts = () if self.layout is Layout.JOINT else (self.layout,)
        return Anomalies(layouts=layouts, finite=True, copies=self.copies)


def _packed(marks: np.ndarray | None) -> bytes | None:
    return None if marks is None else zlib.compress(np.packbits(marks).tobytes(), 1)


class Pixels:
    """The values of a part, (H, W, C), and which of its pixels count."""

    def __init__(self, values: np.ndarray, found: Detection) -> None:
        self.values, self.found = np.zeros_like(values) if found.empty else values, found
        self.counted: np.ndarray | None = None  # (H, W); None is all
        if found.packed_marks is not None:
            bits = np.unpackbits(np.frombuffer(zlib.decompress(found.packed_marks), np.uint8))
            self.counted = bits[: values[..., 0].size].reshape(values.shape[:2]).view(bool)

    @property
    def count(self) -> int:
        """Count the values that count."""
        if self.counted is None:
            return self.values.size
        return int(self.counted.sum()) * self.values.shape[2]


@dataclass(frozen=True)
class Page:
    """One page of a file."""

    index: int
    values: np.ndarray  # (H, W, S)
    info: PageInfo
    profile: Profile | None  # its network judges the extreme pixels
    _detections: dict[Part, Detection]

    def under(self, profile: Profile | None) -> "Page":
        """Return the page as it is read with another profile."""
        return (
            self
            if profile is self.profile
            else Page(self.index, self.values, self.info, profile, {})
        )

    def pixels(self, part: Part) -> Pixels:
        """Take a part. Its anomalies are detected once, however often the page is read."""
        values = values_of(part, self.values)
        if part not in self._detections:
            self._detections[part] = Detection.of(values, self.info.nodata, self.profile)
        return Pixels(values, self._detections[part])

    def parts(self, policy: Policy) -> list[Part]:
        """Keep colours together unless they are unequal; take other bands and planes one by one."""
        bands = self.info.bands
        if policy is Policy.SHARED_GAMMA:
            return split(bands, Layout.JOINT)
        colours = 3 if len(bands) == 3 or self.info.rgb else 1
        grey, others = Part(tuple(bands[:colours]), copies=colours > 1), bands[colours:]
        first = grey if fits(grey, self.values) else Part(grey.bands)
        layout = self.pixels(first).found.layout
        layout = Layout.JOINT if others and layout is Layout.MOSAIC else layout
        return split(first.bands, layout, copies=first.copies) + split(others, Layout.CHANNELS)


class Pages:
    """Reads the pages of an open file, and remembers what was detected in each."""

    def __init__(self, source: Opened, profile: Profile | None) -> None:
        self.source, self.infos, self._profile = source, source.picture.infos, profile
        self._detections: dict[int, dict[Part, Detection]] = {}

    def __getitem__(self, index: int) -> Page:
        found = self._detections.setdefault(index, {})
        return Page(index, self.source.page(index), self.infos[index], self._profile, found)

    def forget(self, index: int) -> None:
        """Drop what is known of a page that is done."""
        self._detections.pop(index, None)

    def place(self, index: int) -> Row:
        """Return the fields of a row that say where a page is."""
        return {"file": str(self.source.path), "page": index, "pages": len(self.infos)}

    def check_sizes(self) -> None:
        """Refuse a file with a page that is too small to tell its noise."""
        for height, width, _ in dict.fromkeys(info.shape for info in self.infos):
            if min(height, width) < LEAST_SIDE:
                many = len(self.infos) >= LEAST_SIDE
                hint = "; if its pages lie along another axis, pass --axes" if many else ""
                raise ImageError(
                    f"too small at {width}x{height} pixels; the least size is "
                    f"{LEAST_SIDE}x{LEAST_SIDE}{hint}"
                )
