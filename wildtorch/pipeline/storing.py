"""From a model's output to the values that a file stores."""

import math
from dataclasses import replace

import numpy as np

from wildtorch.findings import Finding
from wildtorch.io.picture import PageInfo
from wildtorch.pipeline.denoiser import PartResult
from wildtorch.preprocess.channels import Part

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
        page[part.pixels][..., band][where] = new


def store(result: PartResult, info: PageInfo, page: np.ndarray) -> PartResult:
    """Write a part into `page`, a copy of the noisy one, unless that would make it worse.

    Pixels that do not count stay as they are. For a mean of frames, that is as in the mean.
    """
    scaled, result = result.scaled, result.unless_worse()
    pixels, units, risk = scaled.pixels, scaled.units, result.risk
    if result.unchanged and not scaled.averaged:
        return result
    where = np.ones(pixels.values.shape[:2], bool) if pixels.counted is None else pixels.counted
    if scaled.averaged:
        rest = ~where & np.isfinite(pixels.values).all(2)
        means = [_stored(plane, plane, False, page.dtype) for plane in pixels.values[rest].T]
        _write(means, rest, scaled.part, page)
    sigma, cost, planes = math.sqrt(risk.noise_var.item()) * units.scale, 0.0, []
    for channel, plane in enumerate(risk.denoised[0]):
        exact, noisy = units.to_values(plane)[where], pixels.values[..., channel][where]
        whole = info.dtype.kind != "f" or bool((noisy % 1 == 0).all())
        counts = sigma < _LOW_COUNTS and noisy.min() >= 0 and whole
        new = _stored(exact, noisy, counts, page.dtype)
        if info.nodata is not None:
            new = np.where(new == info.nodata, noisy, new).astype(page.dtype)
        cost += float(np.square(new - exact).sum()) / pixels.count
        planes.append(new)
    loss = 10 * math.log10(1 + cost / max(risk.mse.item() * units.scale**2, np.finfo(float).tiny))
    if loss > _COSTLY and page.dtype != np.float32:
        notice = Finding.ROUNDING.notice(kind=page.dtype.name)
        result = replace(result, notices=(*result.notices, notice))
    if not scaled.averaged and (result := result.unless_worse(cost)).unchanged:  # a mean rounds too
        return result
    _write(planes, where, scaled.part, page)
    return result
