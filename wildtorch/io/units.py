"""Between a file's own values and the 0..1 that networks expect."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_TAIL = 0.001
_LEAST_SAMPLE = 4096
_FURTHEST = 1e6  # in units of the scale; beyond it a value is extreme, and its square too large
_CELL = 8
_WHITES = (255.0, 4095.0)


@dataclass(frozen=True)
class Units:
    """The map ``tensor = (values - offset) / scale``."""

    offset: float
    scale: float

    def to_tensor(self, page: np.ndarray, furthest: float = _FURTHEST) -> Tensor:
        """Turn an (H, W, C) page into float32 (1, C, H, W)."""
        out = np.empty((1, page.shape[2], *page.shape[:2]), np.float32)
        for channel in range(page.shape[2]):
            with np.errstate(over="ignore"):
                values = (page[..., channel].astype(np.float64) - self.offset) / self.scale
                out[0, channel] = values.clip(-furthest, furthest)
        return torch.from_numpy(out)

    def line_to(self, other: "Units") -> tuple[float, float]:
        """Return the gain and the shift that take a tensor in these units into the `other`."""
        return self.scale / other.scale, (self.offset - other.offset) / other.scale

    def to_values(self, plane: Tensor) -> np.ndarray:
        """Turn one channel into float64 values of the file."""
        return plane.cpu().numpy().astype(np.float64) * self.scale + self.offset


def by_type(dtype: np.dtype) -> Units:
    """Map the largest value of an integer type to 1; leave floats as they are."""
    return Units(0.0, 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max))


def _sample(page: np.ndarray, counted: np.ndarray | None) -> np.ndarray:
    stride = max(1, round((page.shape[0] * page.shape[1]) ** 0.5) // 1000) | 1
    sample = page[::stride, ::stride]
    if counted is not None:
        sample = sample[counted[::stride, ::stride]]
        sample = sample if len(sample) >= _LEAST_SAMPLE else page[counted]
    return sample.astype(np.float64)


def _central(values: np.ndarray, tail: float) -> Units:
    low, high = np.quantile(values, [tail, 1 - tail], method="inverted_cdf")
    if low == high:
        low, high = values.min(), values.max()
    return Units(float(low), float(high - low) or 1.0)


def by_data(page: np.ndarray, counted: np.ndarray | None = None) -> Units:
    """Map the range of the pixels that count, but for a thousandth at either end, to 0..1."""
    return _central(_sample(page, counted), _TAIL)


def by_distinct_values(page: np.ndarray, counted: np.ndarray | None, tail: float) -> Units:
    """Map their range, but for a `tail` at either end, to 0..1. No fill can move that far."""
    return _central(np.unique(_sample(page, counted)), tail)


def nominal(page: np.ndarray, counted: np.ndarray | None = None) -> Units:
    """Use the type's range where the values plainly fill it, and their own range otherwise."""
    values = page if counted is None else page[counted]
    typical, low, high = by_type(page.dtype), float(values.min()), float(values.max())
    fills = (
        low / typical.scale >= -1
        and (high - low) / typical.scale >= 0.25
        and high <= 2 * typical.scale
    )
    return typical if fills or page.dtype == np.uint8 else Units(low, high - low or 1.0)


def range_without_noise(page: np.ndarray, counted: np.ndarray | None) -> tuple[float, float]:
    """Return the range of the means of cells, in which little of the noise is left."""
    rows, columns = (side // _CELL for side in page.shape[:2])

    def cells(x: np.ndarray) -> np.ndarray:
        return x[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL, -1)

    if counted is None:
        means = cells(page).mean((1, 3), np.float64)
        return float(means.min()), float(means.max())
    counts = cells(counted).sum((1, 3))
    sums = cells(page).sum((1, 3), np.float64, where=cells(counted))
    means = (sums / counts.clip(min=1))[2 * counts[..., 0] >= counts.max()]
    return float(means.min()), float(means.max())


def peak_of(dtype: np.dtype, low: float, high: float) -> float:
    """Return the white that values of a `range_without_noise` plainly have, or else that range."""
    if dtype == np.uint8:
        return 255.0
    if dtype.kind == "f" and low >= -0.25 and 0.25 <= high <= 1.25:
        return 1.0
    for white in (by_type(dtype).scale, *_WHITES):
        if -white <= low and high <= 1.25 * white and 0.25 * white <= high - low <= 2 * white:
            return white
    return high - low or 1.0
