"""Files that go with a noisy one: its reference, its twin, or another program's output."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from wildtorch.cli.parts import known_pixels
from wildtorch.io.files import SUFFIXES, Opened, open_picture, suffix_of
from wildtorch.io.picture import Sheet
from wildtorch.io.units import by_type, nominal

_WORDS = {"reference": "clean", "twin": "twin", "output": "denoised"}


def companion_path(place: Path, source: Path, name: Path, role: str) -> Path:
    """Find the file of the same name, or with the role's word for "noisy", in any format."""
    if not place.is_dir():
        return place
    cut = len(name.name) - len(suffix_of(name))
    for stem in (name.name[:cut].replace("noisy", _WORDS[role]), name.name[:cut]):
        for suffix in (name.name[cut:], *SUFFIXES):
            path = place / name.with_name(stem + suffix)
            if path.is_file() and not path.samefile(source):
                return path
    raise FileNotFoundError(f"no {role} for it in {place}")


def check_place(place: Path | None, inputs: int = 1) -> None:
    """Refuse a companion that is not there, or that is one file for several `inputs`."""
    if place and not place.exists():
        raise FileNotFoundError(f"{place}: no such file or folder")
    if place and inputs > 1 and not place.is_dir():
        raise ValueError(f"{place} is one file, but there are {inputs} inputs; name a folder")


def without_twins(sources: dict[Path, Path], twin: Path | None) -> dict[Path, Path]:
    """Check the place of the twins, and leave out the inputs that are the twin of another."""
    if twin is None:
        return sources
    twins = set()
    for source, name in sources.items() if twin.is_dir() else ():
        with suppress(OSError):
            twins.add(companion_path(twin, source, name, "twin").resolve())
    kept = {s: name for s, name in sources.items() if s.resolve() not in twins} or sources
    check_place(twin, len(kept))
    return kept


@contextmanager
def open_companion(
    path: Path | None, source: Opened, axes: str | None, role: str
) -> Iterator[Opened | None]:
    """Open it, if there is one, and refuse another number of pages."""
    if path is None:
        yield None
        return
    with open_picture(path, axes) as other:
        if len(other.picture.sheets) != len(source.picture.sheets):
            raise ValueError(f"its {role} differs in size, channels or pages: {path}")
        yield other


def _is_grey(values: np.ndarray) -> bool:
    return values.shape[2] in (1, 3) and bool((values == values[..., :1]).all())


def companion_page(
    other: Opened, index: int, noisy: np.ndarray, sheet: Sheet, role: str
) -> np.ndarray:
    """Return a page in the bands and stored values of the `noisy` one, with NaN for no data."""
    own = other.picture.sheets[index]
    values, page = other.page(index)[..., own.bands], noisy[..., sheet.bands]
    if values.shape != page.shape and _is_grey(values) and _is_grey(page):
        values = values[..., :1].repeat(page.shape[2], 2)
    if values.shape != page.shape:
        raise ValueError(f"its {role} differs in size, channels or pages: {other.path}")
    slope, intercept = own.calibration
    # An 8-bit file may go with 16-bit or 0..1 data; other values share their units.
    if values.dtype != page.dtype and all(nominal(p) == by_type(p.dtype) for p in (values, page)):
        slope *= by_type(page.dtype).scale / by_type(values.dtype).scale
    found = slope * values.astype(np.float64) + intercept - sheet.calibration[1]
    if (known := known_pixels(values, own.nodata)) is not None:
        found[~known] = np.nan
    whole = np.zeros(noisy.shape)
    whole[..., sheet.bands] = found / sheet.calibration[0]
    return whole
