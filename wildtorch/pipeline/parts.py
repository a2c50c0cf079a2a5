"""The parts of a page that are denoised by themselves, and the pixels of each that count."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch

from wildtorch.findings import Finding, Notice
from wildtorch.io.axes import Axes, ImageError
from wildtorch.io.files import Opened
from wildtorch.io.picture import PageInfo
from wildtorch.io.units import (
    Units,
    by_data,
    by_distinct_values,
    nominal,
    peak_of,
    range_without_noise,
)
from wildtorch.noise.around import anomalies_of
from wildtorch.noise.profile import Profile
from wildtorch.preprocess.anomalies import DISTINCT_TAIL, Anomalies, union
from wildtorch.preprocess.channels import Layout, Part, Policy, split
from wildtorch.preprocess.phase import near_wraps
from wildtorch.results import Row
from wildtorch.tensors import LEAST_SIDE

AROUND = 5  # pages, with a page itself, whose differences limit its noise
_FEW, _UNLIKE = 8, 8  # pages; times the range
_TRIED = 4  # pairs of pages along each axis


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
    wrapped: bool = False  # it is a phase, and the pixels near its wraps are left out
    restored: bool = False  # dropped lines count, since other pages show them

    @classmethod
    def of(cls, values: np.ndarray, nodata: float | None, profile: Profile | None) -> "Detection":
        """Leave out NaN, the no-data value, areas without noise, extreme pixels and wraps."""
        known = known_pixels(values, nodata)
        if known is not None and not known.any():
            layout = Layout.CHANNELS if values.shape[2] > 1 else Layout.JOINT
            return cls(blank=True, layout=layout, empty=True)
        y = by_distinct_values(values, known, DISTINCT_TAIL).to_tensor(values)
        masked = None if known is None else torch.from_numpy(~known)[None, None]
        found = anomalies_of(y, masked, profile)
        layout = next(iter(found.layouts), Layout.JOINT)
        ignored = union(found.masked, found.flat, found.extreme)
        shown = y if ignored is None else y.masked_fill(ignored, torch.nan)
        wraps = near_wraps(shown) if y.shape[1] == 1 else None
        ignored, wrapped = union(ignored, wraps), wraps is not None
        if ignored is None:
            return cls(None, bool((values == values[0, 0]).all()), False, layout, found.copies)
        if ignored.all():
            return cls(_packed(known), True, False, layout, found.copies, wrapped=wrapped)
        # An extreme area that is also constant is a fill, of which nobody needs to be told.
        extreme = found.extreme is not None and bool(
            (found.extreme if found.flat is None else found.extreme & ~found.flat).any()
        )
        marks = _packed(~ignored[0, 0].numpy())
        return cls(marks, False, extreme, layout, found.copies, wrapped=wrapped)

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Tell of the pixels that are left out or filled in, if a user would not expect that."""
        found = {Finding.EXTREME_PIXELS: self.extreme, Finding.WRAPPED_PHASE: self.wrapped}
        found[Finding.DROPPED_LINES] = self.restored
        return tuple(finding.notice() for finding, holds in found.items() if holds)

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

    def restoring(self, marks: np.ndarray) -> "Pixels":
        """Let some more pixels count."""
        found = replace(self.found, packed_marks=_packed(self.counted | marks), restored=True)
        return Pixels(self.values, found)

    @property
    def count(self) -> int:
        """Count the values that count."""
        if self.counted is None:
            return self.values.size
        return int(self.counted.sum()) * self.values.shape[2]


@dataclass(frozen=True)
class Extent:
    """How far the values of one part reach, on all the pages of a channel."""

    noisy: list[int]  # the pages in which it is not blank
    units: Units  # as `by_data` gives them
    nominal: Units
    peak: float
    unlike: bool  # the pages are likely channels, and should share none of this


@dataclass(frozen=True)
class Page:
    """One page of a file."""

    index: int
    values: np.ndarray  # (H, W, S)
    info: PageInfo
    profile: Profile | None  # its network judges the extreme pixels
    _detections: dict[Part, Detection]
    stack: "Pages | None" = None  # None if the page stands for itself

    def under(self, profile: Profile | None) -> "Page":
        """Return the page as it is read with another profile."""
        return self if profile is self.profile else replace(self, profile=profile, _detections={})

    def peak(self, part: Part, pixels: Pixels) -> float:
        """Return the PSNR's white: that of all pages of the channel, or else of a part's pixels."""
        if self.stack and len(self.stack.channel(self.info)) > 1:
            extent = self.stack.extent(self.info, part)
            if extent and not extent.unlike:
                return extent.peak
        return peak_of(self.info.dtype, *range_without_noise(pixels.values, pixels.counted))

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


def _ranges(pixels: Pixels) -> list[tuple[float, float]]:
    """Return the central range, the whole one, and that without noise."""
    values, counted = pixels.values, pixels.counted
    central, own = by_data(values, counted), values if counted is None else values[counted]
    ends = central.offset, central.offset + central.scale
    return [ends, (own.min(), own.max()), range_without_noise(values, counted)]


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    """Return the mean absolute difference of two pages; NaN for copies, which tell nothing."""
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.abs(first.astype(np.float64) - second)
    gaps = gaps[np.isfinite(gaps)]
    return float(gaps.mean()) if gaps.any() else np.nan


class Pages:
    """Reads the pages of an open file, and remembers what was detected in each."""

    def __init__(self, source: Opened, profile: Profile | None) -> None:
        self.source, self.infos, self._profile = source, source.infos, profile
        self.values = lru_cache(AROUND)(source.page)
        self._detections: dict[int, dict[Part, Detection]] = {}
        self._channels: dict[PageInfo, list[int]] = {}
        for index, info in enumerate(self.infos):
            self._channels.setdefault(info, []).append(index)
        self._extents: dict[tuple[PageInfo, Part], Extent | None] = {}
        self._axes: dict[PageInfo, int] = {}  # of least change
        axes = source.picture.axes
        self._lead = Axes((len(self.infos),), "Q") if axes is None else axes.lead

    def __getitem__(self, index: int) -> Page:
        found = self._detections.setdefault(index, {})
        return Page(index, self.values(index), self.infos[index], self._profile, found, self)

    def channel(self, info: PageInfo) -> list[int]:
        """List the pages of one channel."""
        return self._channels[info]

    def _measured(self, info: PageInfo, part: Part) -> Extent | None:
        found = ((index, self[index].pixels(part)) for index in self.channel(info))
        ranges = {index: _ranges(pixels) for index, pixels in found if not pixels.found.blank}
        if not ranges:
            return None
        table = np.array([*ranges.values()], np.float64)
        central, whole, smooth = np.stack([table[..., 0].min(0), table[..., 1].max(0)], 1).tolist()
        units = Units(central[0], central[1] - central[0])
        # A few pages along an axis without a name may be channels.
        few = "Q" in self._lead.letters and len(self.channel(info)) <= _FEW
        unlike = few and bool(units.scale > _UNLIKE * np.diff(table[:, 0]).min())
        whole_units = nominal(np.array(whole).astype(info.dtype))
        return Extent([*ranges], units, whole_units, peak_of(info.dtype, *smooth), unlike)

    def extent(self, info: PageInfo, part: Part) -> Extent | None:
        """Go through a channel's pages, once; None if the part is blank in all."""
        if (info, part) not in self._extents:
            self._extents[info, part] = self._measured(info, part)
        return self._extents[info, part]

    def _along(self, index: int, axis: int) -> range:
        shape = self._lead.shape
        stride = math.prod(shape[axis + 1 :])
        first = index - index // stride % shape[axis] * stride
        return range(first, first + shape[axis] * stride, stride)

    def _change_along(self, info: PageInfo, axis: int) -> float:
        channel, gaps = self.channel(info), []
        for index in channel[:: math.ceil(len(channel) / _TRIED)]:
            line = self._along(index, axis)
            first, second = line[min(line.index(index), len(line) - 2) :][:2]
            if self.infos[first] == self.infos[second]:
                gaps.append(_gap(self.values(first), self.values(second)))
        known = [gap for gap in gaps if not math.isnan(gap)]
        return sum(known) / len(known) if known else math.inf

    def line(self, index: int, *, depth: bool = False) -> Sequence[int]:
        """List a page's row in the stack, along the axis of least change or else along Z."""
        lead, info = self._lead, self.infos[index]
        long = (axis for axis, length in enumerate(lead.shape) if length > 1)
        free = [axis for axis in long if lead.letters[axis] != "C"]
        if len(free) < 2:
            return self.channel(info)
        if depth:
            axis = lead.letters.index("Z") if lead.length("Z") > 1 else free[-1]
        else:
            if info not in self._axes:
                self._axes[info] = min(free, key=lambda own: self._change_along(info, own))
            axis = self._axes[info]
        return [other for other in self._along(index, axis) if self.infos[other] == info]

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
