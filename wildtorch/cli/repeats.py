"""The further frames of a file's pages: a twin's, other files' or a stack's own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wildtorch.cli.companions import companion_page, open_companion
from wildtorch.io.collapsed import Collapsed
from wildtorch.io.files import Opened, open_picture
from wildtorch.io.picture import Sheet

Places = Callable[[int], Iterator[tuple[Opened, int]]]  # where the repeats of a page are


@dataclass(frozen=True)
class Repeats:
    """The other frames of one page, which are read one at a time."""

    places: Places
    averaged: bool  # their mean with the page is to be denoised; otherwise there is one, a twin
    index: int = 0

    def pages(self, page: np.ndarray, sheet: Sheet) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each one's name, and its values in the units of `page`."""
        role = "repeat" if self.averaged else "twin"
        for other, index in self.places(self.index):
            name = str(other.path) + f" [{index}]" * (len(other.picture.sheets) > 1)
            yield name, companion_page(other, index, page, sheet, role)


def of_page(repeats: Repeats | None, index: int) -> Repeats | None:
    """Turn to a page."""
    return repeats and Repeats(repeats.places, repeats.averaged, index)


def _in_files(source: Opened, paths: Sequence[Path], axes: str | None) -> Places:
    def places(index: int) -> Iterator[tuple[Opened, int]]:
        for path in paths:
            with open_companion(path, source, axes, "repeat") as other:
                assert other is not None
                yield other, index

    return places


@contextmanager
def open_with_twin(
    path: Path, twin: Path | None, axes: str | None
) -> Iterator[tuple[Opened, Repeats | None]]:
    """Open a file, and its twin if it has one."""
    with open_picture(path, axes) as source, open_companion(twin, source, axes, "twin") as other:
        if other is None:
            yield source, None
        else:
            yield source, Repeats(lambda index: iter([(other, index)]), averaged=False)


@contextmanager
def open_frames(paths: Sequence[Path], axes: str | None) -> Iterator[tuple[Opened, Repeats]]:
    """Open the first of several files, or the first frames of a single stack."""
    with open_picture(paths[0], axes) as source:
        if len(paths) > 1:
            yield source, Repeats(_in_files(source, paths[1:], axes), averaged=True)
            return
        first = Collapsed(source)

        def places(index: int) -> Iterator[tuple[Opened, int]]:
            return ((source, page) for page in first.groups[index][1:])

        yield Opened(source.path, first), Repeats(places, averaged=True)
