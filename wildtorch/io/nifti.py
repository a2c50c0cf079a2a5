"""NIfTI-1 and NIfTI-2 in one file, with their headers read and made by nibabel."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from wildtorch.io.metadata import Metadata, dpi_of, pixel_size
from wildtorch.io.picture import Format, Output, PageInfo, Picture
from wildtorch.io.science import axes_of, opened, package, read_page, write_pages

_SECOND_MAGIC = slice(4, 7)


class Nifti(Format):
    """Slices across the third axis, with the first along their rows."""

    reversed_axes = True

    def __init__(self, path: Path, kind: str) -> None:
        super().__init__(kind)
        nibabel = package("nibabel", kind)
        self._file = self.resources.enter_context(opened(path))
        second = self._file.read(8)[_SECOND_MAGIC] == b"n+2"
        self._file.seek(0)
        header = (nibabel.Nifti2Header if second else nibabel.Nifti1Header).from_fileobj(self._file)
        self._header, self._stored = header, header.get_data_dtype()
        self._file.seek(0)
        self._before = self._file.read(header.get_data_offset())  # with the extensions
        slope, intercept = header.get_slope_inter()
        calibration = (1.0, 0.0) if slope is None else (slope, intercept or 0.0)
        axes = axes_of(header.get_data_shape()[::-1], "CTZ")
        dtype = self._stored.newbyteorder("=")
        self._page_info = PageInfo(axes.page_shape, dtype, calibration=calibration)
        self.lay_out(axes, self._page_info)
        across, down = header.get_zooms()[:2]
        dpi = dpi_of(across, down, header.get_xyzt_units()[0])
        self.metadata = Metadata(dpi=dpi, own=("NIfTI header",))

    def page(self, index: int) -> np.ndarray:
        return read_page(self._file, len(self._before), index, self._page_info, self._stored)

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        header = self._header.copy()
        header.set_data_dtype(output.dtype(self._page_info))
        file.write(header.binaryblock + self._before[len(header.binaryblock) :])
        write_pages(file, output.pages, header.get_data_dtype())
        return []

    @classmethod
    def write(cls, kind: str, source: Picture, output: Output, file: BinaryIO) -> list[str]:
        nibabel, shape = package("nibabel", kind), source.stacked().shape[::-1]
        header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
        header.set_data_shape(shape)
        header.set_data_dtype(output.dtype(source.infos[0]))
        if dpi := source.metadata.dpi:
            header.set_zooms(pixel_size(dpi, "mm") + header.get_zooms()[2:])
            header.set_xyzt_units("mm")
        header.write_to(file)
        write_pages(file, output.pages, header.get_data_dtype())
        return source.metadata.beyond(["dpi"])
