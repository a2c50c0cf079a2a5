"""From a model's output to the values that a file stores."""

import math
from dataclasses import replace

import numpy as np

from wildtorch.cli.judge import Judged
from wildtorch.cli.parts import Part
from wildtorch.findings import Finding
from wildtorch.io.picture import Sheet

_LOW_COUNTS = 4.0  # the noise's standard deviation
_DRIFT = 0.005  # of the total above the least value
_COSTLY = 0.5  # dB


def _within(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        limit = float(np.finfo(dtype).max)
        return values.clip(-limit, limit)
    info = np.iinfo(dtype)
    return values.clip(info.min, np.nextafter(float(info.max), 0) if info.bits == 64 else info.max)


def _counts_kept(values: np.ndarray, noisy: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Give denoised counts the total of the `noisy` ones, which networks and rounding both lose."""
    least = float(noisy.min())
    total = float(noisy.sum(dtype=np.float64)) - least * noisy.size
    values = (values - least).clip(min=0)
    if abs(values.sum() - total) > _DRIFT * total and values.any():
        values *= total / values.sum()
    if dtype.kind != "f" and abs(values.round().sum() - total) > _DRIFT * total:
        values = np.diff(values.cumsum().round(), prepend=0)  # each passes its remainder on
    return values + least


def _stored(values: np.ndarray, noisy: np.ndarray, counts: bool, dtype: np.dtype) -> np.ndarray:
    """Turn the flat values of one channel into those of `dtype`; they may be low `counts`."""
    if counts:
        values = _counts_kept(values, noisy, dtype)
    return _within(values if dtype.kind == "f" else values.round(), dtype).astype(dtype)


def _write(planes: list[np.ndarray], where: np.ndarray, part: Part, page: np.ndarray) -> None:
    for band, new in zip(part.bands, planes * 3 if part.copies else planes, strict=True):
        page[part.rows, part.columns, band][where] = new


def store(judged: Judged, sheet: Sheet, page: np.ndarray) -> Judged:
    """Write a part into `page`, a copy of the noisy one, unless that would make it worse.

    Pixels that do not count stay as they are. For a mean of frames, that is as in the mean.
    """
    view, judged = judged.view, judged.unless_worse()
    pixels, units, risk = view.pixels, view.units, judged.risk
    if judged.unchanged and not view.averaged:
        return judged
    where = np.ones(pixels.values.shape[:2], bool) if pixels.counted is None else pixels.counted
    if view.averaged:
        rest = ~where & np.isfinite(pixels.values).all(2)
        means = [_stored(plane, plane, False, page.dtype) for plane in pixels.values[rest].T]
        _write(means, rest, view.part, page)
    sigma, cost, planes = math.sqrt(risk.noise_var.item()) * units.scale, 0.0, []
    for channel, plane in enumerate(risk.denoised[0]):
        exact, noisy = units.to_values(plane)[where], pixels.values[..., channel][where]
        whole = sheet.dtype.kind != "f" or bool((noisy % 1 == 0).all())
        counts = sigma < _LOW_COUNTS and noisy.min() >= 0 and whole
        new = _stored(exact, noisy, counts, page.dtype)
        if sheet.nodata is not None:
            new = np.where(new == sheet.nodata, noisy, new).astype(page.dtype)
        cost += float(np.square(new - exact).sum()) / pixels.count
        planes.append(new)
    loss = 10 * math.log10(1 + cost / max(risk.mse.item() * units.scale**2, np.finfo(float).tiny))
    if loss > _COSTLY and page.dtype != np.float32:
        notice = Finding.ROUNDING.notice(kind=page.dtype.name)
        judged = replace(judged, notices=(*judged.notices, notice))
    if not view.averaged and (judged := judged.unless_worse(cost)).unchanged:  # a mean rounds too
        return judged
    _write(planes, where, view.part, page)
    return judged
