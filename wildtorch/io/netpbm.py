"""PGM and PPM."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np
from netpbmfile import NetpbmFile

from wildtorch.io.axes import Axes
from wildtorch.io.metadata import Metadata
from wildtorch.io.picture import Format, Output, PageInfo, Picture, check_size, native


def _save(source: Picture, greatest: int, output: Output, file: BinaryIO) -> None:
    height, width, depth = source.infos[0].shape
    comments = "".join(f"# {line}\n" for line in source.metadata.comment.splitlines())
    file.write(f"P{5 if depth == 1 else 6}\n{comments}{width} {height}\n{greatest}\n".encode())
    for page in output.pages:
        file.write(page.clip(max=greatest).astype(page.dtype.newbyteorder(">")).tobytes())


class Netpbm(Format):
    """Values as stored, whatever their maximum."""

    def __init__(self, path: Path, kind: str) -> None:
        super().__init__(kind)
        with NetpbmFile(path) as file:
            check_size(file.width * file.height * file.frames)
            self._greatest = file.maxval
            self._pages = native(file.asarray()).reshape(-1, file.height, file.width, file.depth)
            comment = "\n".join(re.findall(r"# ?([^\r\n]*)", file.header))
        axes = Axes(self._pages.shape, "QYXS").squeezed()
        self.lay_out(axes, PageInfo(axes.page_shape, self._pages.dtype))
        self.metadata = Metadata(text={"Comment": comment} if comment else {})

    def page(self, index: int) -> np.ndarray:
        return self._pages[index]

    def rewrite(self, output: Output, file: BinaryIO) -> list[str]:
        _save(self, self._greatest, output, file)
        return []

    @classmethod
    def write(cls, kind: str, source: Picture, output: Output, file: BinaryIO) -> list[str]:
        _save(source, np.iinfo(source.infos[0].dtype).max, output, file)
        return source.metadata.beyond(["text"])
