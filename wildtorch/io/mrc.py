"""MRC maps, stacks and micrographs, with their headers read and made by mrcfile."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wildtorch.io.metadata import Metadata, dpi_of, pixel_size
from wildtorch.io.picture import Format, Output, PageInfo, Picture
from wildtorch.io.science import axes_of, package, read_page, write_pages

_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152


def _stored(header: Any) -> np.dtype:
    """Return the type of the values. IMOD's bytes are unsigned, unless a flag says otherwise."""
    dtype = package("mrcfile.utils", "MRC").data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_PLACE)
    return np.dtype("u1") if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1 else dtype


def _save(header: Any, extended: bytes, output: Output, file: BinaryIO) -> None:
    """Write the pages, and then the header again with their statistics."""
    statistics = []

    def measured() -> Iterator[np.ndarray]:
        for page in output.pages:
            values = page.astype(np.float64)
            statistics.append((values.min(), values.max(), values.mean(), values.var()))
            yield page

    file.write(header.tobytes() + extended)
    write_pages(file, measured(), _stored(header))
    least, greatest, means, variances = np.transpose(statistics)
    header.dmin, header.dmax, header.dmean = least.min(), greatest.max(), means.mean()
    header.rms = np.sqrt(variances.mean() + means.var())
    file.seek(0)
    file.write(header.tobytes())


class Mrc(Format):
    """Sections as they are stored."""

    def __init__(self, path: Path, kind: str) -> None:
        super().__init__(kind)
        mrcfile, utils = package("mrcfile", kind), package("mrcfile.utils", kind)
        with mrcfile.open(path, header_only=True) as file:
            self._header, size = file.header.copy(), file.voxel_size
        self._file = self.resources.enter_context(path.open("rb"))
        self._start = self._header.nbytes + int(self._header.nsymbt)
        self._extended = self._file.read(self._start)[self._header.nbytes :]
        self._stored = _stored(self._header)
        axes = axes_of(utils.data_shape_from_header(self._header), "TZ")
        self._page_info = PageInfo(axes.page_shape, self._stored.newbyteorder("="))
        self.lay_out(axes, self._page_info)
        self.metadata = Metadata(dpi=dpi_of(size.x, size.y, "Å"), own=("MRC header",))

    def page(self, index: int) -> np.ndarray:
        return read_page(self._file, self._start, index, self._page_info, self._stored)

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        header = self._header.copy()
        if output.as_float:
            header.mode = package("mrcfile.utils", "MRC").mode_from_dtype(np.dtype(np.float32))
        _save(header, self._extended, output, file)
        return []

    @classmethod
    def write(cls, kind: str, source: Picture, output: Output, file: BinaryIO) -> list[str]:
        axes, dpi = source.stacked(), source.metadata.dpi
        one = np.zeros((1, 1), output.dtype(source.infos[0]))
        with (
            tempfile.TemporaryDirectory() as folder,
            package("mrcfile", kind).new(Path(folder, "header.mrc"), one) as blank,
        ):
            header = blank.header.copy()
        header.nx = header.mx = axes.length("X")
        header.ny = header.my = axes.length("Y")
        header.nz = axes.pages
        if dpi:
            across, down = pixel_size(dpi, "Å")
            header.cella = across * header.mx, down * header.my, across
        _save(header, b"", output, file)
        return source.metadata.beyond(["dpi"])
