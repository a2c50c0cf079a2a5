"""The maps that ``--save-maps`` writes beside an output."""

from pathlib import Path

import numpy as np

from wildtorch.io.files import holds_floats, names_ome
from wildtorch.io.picture import PageInfo
from wildtorch.pipeline.denoiser import PartResult
from wildtorch.pipeline.parts import values_of
from wildtorch.pipeline.paths import extended
from wildtorch.tensors import box_mean

MAPS = ("error", "noise", "residual")
_NOISE_WINDOW = 5  # as in `noise_map`


def map_paths(target: Path) -> list[Path]:
    """Name the maps of an output, in its own format if that holds floats."""
    if names_ome(target):
        stem, suffix = target.with_suffix(""), "".join(target.suffixes[-2:])
        return [extended(stem, f"-{name}", suffix) for name in MAPS]
    return [extended(target, f"-{name}", None if holds_floats(target) else ".tif") for name in MAPS]


def blank_maps(page: np.ndarray, info: PageInfo) -> np.ndarray:
    """Return the maps, (3, H, W, S), of a page that stays as it is; alpha is copied."""
    slope, intercept = info.calibration
    maps = np.full((len(MAPS), *page.shape), -intercept / slope, np.float32)
    if info.alpha is not None:
        maps[..., info.alpha] = page[..., info.alpha]
    return maps


def fill_maps(result: PartResult, info: PageInfo, new: np.ndarray, maps: np.ndarray) -> None:
    """Enter a part of the page `new`. The header's scaling, which a map keeps, is undone first."""
    if result.scaled.pixels.found.empty:
        return
    scaled, (slope, intercept) = result.scaled, info.calibration
    part, pixels, scale = scaled.part, scaled.pixels, abs(slope) * scaled.units.scale
    variance = box_mean(result.variance.expand_as(scaled.y), _NOISE_WINDOW, (2, 3))
    error, variance_map = (
        x[0].permute(1, 2, 0).cpu().numpy().astype(np.float64) * scale**2
        for x in (result.risk.error_map, variance)
    )
    where = np.ones(error.shape[:2], bool) if pixels.counted is None else pixels.counted
    noisy, denoised = (x[where].astype(np.float64) for x in (pixels.values, values_of(part, new)))
    found = error[where], np.sqrt(variance_map[where]), slope * (noisy - denoised)
    for whole, values in zip(maps, found, strict=True):
        for place, band in enumerate(part.bands):
            own = values[:, 0 if part.copies else place]
            whole[part.pixels][..., band][where] = (own - intercept) / slope
