"""NIfTI-1 and NIfTI-2 in one file, with their headers read and made by nibabel."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wildtorch.io.axes import Axes
from wildtorch.io.metadata import Metadata, dpi_of, millimetres, pixel_size
from wildtorch.io.picture import Format, Output, PageInfo, Picture
from wildtorch.io.science import axes_of, package, read_page, unpacked, write_pages

_SECOND_MAGIC = slice(4, 7)


class Nifti(Format):
    """Slices across the third axis, with the first along their rows."""

    reversed_axes = True

    def __init__(self, path: Path, kind: str) -> None:
        super().__init__(kind)
        nibabel = package("nibabel", kind)
        self._file = self.resources.enter_context(unpacked(path))
        second = self._file.read(8)[_SECOND_MAGIC] == b"n+2"
        self._file.seek(0)
        layout = nibabel.Nifti2Header if second else nibabel.Nifti1Header
        header = layout(self._file.read(layout.sizeof_hdr), check=False)
        header.set_data_offset(max(header.get_data_offset(), layout.single_vox_offset))
        self._file.seek(layout.sizeof_hdr)
        self._extensions = self._file.read(header.get_data_offset() - layout.sizeof_hdr)
        header = layout.from_fileobj(io.BytesIO(header.binaryblock + self._extensions))
        self._header, self._stored = header, header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        calibration = (1.0, 0.0) if slope is None else (slope, intercept or 0.0)
        axes = axes_of(header.get_data_shape()[::-1], "CTZ")
        dtype = self._stored.newbyteorder("=")
        self._page_info = PageInfo(axes.page_shape, dtype, calibration=calibration)
        self.lay_out(axes, self._page_info)
        unit = header.get_xyzt_units()[0].replace("unknown", "mm")  # as all viewers take it
        across, down, *others = header.get_zooms()
        self.metadata = Metadata(
            dpi=dpi_of(across, down, unit),
            spacing=millimetres(others[0], unit) if axes.length("Z") > 1 else None,
            header=header,
            own=("NIfTI header",),
        )

    def page(self, index: int) -> np.ndarray:
        start = self._header.get_data_offset()
        return read_page(self._file, start, index, self._page_info, self._stored)

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        header = self._header.copy()
        header.set_data_dtype(output.dtype(self._page_info))
        file.write(header.binaryblock + self._extensions)
        write_pages(file, output.pages, header.get_data_dtype())
        return []

    @classmethod
    def write(cls, kind: str, source: Picture, output: Output, file: BinaryIO) -> list[str]:
        axes, metadata = source.stacked(), source.metadata
        if source.format != kind or metadata.header is None:
            header = _new_header(axes, metadata)
            lost = metadata.beyond(["dpi", *["spacing"] * (axes.letters[-3:] == "ZYX")])
        else:  # the frames' mean is in true values, and each axis keeps its place
            header, lost = metadata.header.copy(), []
            shape = [axes.length(letter) for letter in "XYZTC"]
            header["dim"][: 1 + len(shape)] = (
                max(3, *(i for i, n in enumerate(shape, 1) if n > 1)),
                *shape,
            )
            header.set_slope_inter(1, 0)
            header.set_data_offset(0)  # to be set anew, after the extensions
        header.set_data_dtype(output.dtype(source.infos[0]))
        header.write_to(file)
        write_pages(file, output.pages, header.get_data_dtype())
        return lost


def _new_header(axes: Axes, metadata: Metadata) -> Any:
    nibabel = package("nibabel", "NIfTI")
    header = nibabel.Nifti1Header() if max(axes.shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(axes.shape[::-1])
    zooms = list(header.get_zooms())
    if metadata.dpi:
        zooms[:2] = pixel_size(metadata.dpi, "mm")
    if metadata.spacing and axes.letters.endswith("ZYX"):
        zooms[2] = metadata.spacing
    if metadata.dpi or metadata.spacing:
        header.set_xyzt_units("mm")
    header.set_zooms(zooms)
    return header
