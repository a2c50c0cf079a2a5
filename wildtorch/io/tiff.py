"""TIFF files of any sample type, byte order, compression and layout, by tifffile."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC

from wildtorch.io.photo import cmyk_to_rgb
from wildtorch.io.picture import ImageError, Layout, Picture, check_size, upright

_LOSSLESS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.PACKBITS, COMPRESSION.ZSTD)
_DIRECT = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)


def _as_light(page: np.ndarray, tags: Any) -> np.ndarray:
    """Turn stored samples into grey or RGB values."""
    if page.dtype == bool:
        page = page * np.uint8(255)
    if tags.photometric == PHOTOMETRIC.PALETTE:
        colours = tags.colormap.T
        colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        grey = (colours == colours[:, :1]).all()
        return colours[page[..., 0], : 1 if grey else 3]
    if tags.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind == "u":
        return np.concatenate([~page[..., :1], page[..., 1:]], -1)
    if tags.photometric == PHOTOMETRIC.SEPARATED and page.dtype == np.uint8:
        inks = Image.frombytes("CMYK", page.shape[1::-1], page[..., :4].tobytes())
        return np.concatenate([cmyk_to_rgb(inks, tags.iccprofile), page[..., 4:]], -1)
    decoded_to_rgb = tags.photometric == PHOTOMETRIC.YCBCR and tags.compression == COMPRESSION.JPEG
    if tags.photometric not in (*_DIRECT, PHOTOMETRIC.MINISWHITE) and not decoded_to_rgb:
        raise ImageError(
            f"its colour space, {PHOTOMETRIC(tags.photometric).name}, is unsupported; use RGB"
        )
    return page


def read(path: Path, kind: str) -> Picture:
    """Read every page at full resolution."""
    with tifffile.TiffFile(path) as file:
        if not file.series:
            raise ImageError("it holds no image")
        series = [s for s in file.series if not s.keyframe.is_reduced] or file.series
        layouts = [Layout(s.shape, s.axes) for s in series]
        check_size(sum(s.size // s.keyframe.samplesperpixel for s in series))
        pages = []
        for one, layout in zip(series, layouts, strict=True):
            tags = one.keyframe
            orientation = int(tags.tags.valueof("Orientation", 1))
            pages += [upright(_as_light(p, tags), orientation) for p in layout.split(one.asarray())]
        tags = series[0].keyframe
        as_stored = len(series) == 1 and tags.photometric in _DIRECT and orientation == 1
        options: dict[str, Any] = {
            "byteorder": file.byteorder,
            "compression": tags.compression if tags.compression in _LOSSLESS else "zlib",
            "resolution": tags.resolution,
            "resolutionunit": tags.resolutionunit,
            "extrasamples": tags.extrasamples,
            "rgb": tags.photometric != PHOTOMETRIC.MINISBLACK,
        }
        if file.is_imagej and as_stored:
            kept = ("unit", "spacing", "finterval", "mode")
            options["imagej"] = {k: v for k, v in (file.imagej_metadata or {}).items() if k in kept}
        rgba = tags.photometric == PHOTOMETRIC.RGB and tags.samplesperpixel == 4
        return Picture(
            pages,
            kind,
            has_alpha=rgba or any(tags.extrasamples[-1:]),
            icc_profile=None if tags.photometric == PHOTOMETRIC.SEPARATED else tags.iccprofile,
            layout=layouts[0] if as_stored else None,
            options=options,
        )


def write(picture: Picture, kind: str, file: BinaryIO) -> None:
    """Write the pages, as one array in the source's layout where there is one."""
    kept = picture.options if picture.format == kind else {}
    if picture.layout and kept:
        arrays = [(picture.layout.join(picture.pages), picture.layout.axes)]
    elif len({(page.shape, page.dtype) for page in picture.pages}) == 1 and len(picture.pages) > 1:
        arrays = [(np.stack(picture.pages), "IYXS")]
    else:
        arrays = [(page, "YXS") for page in picture.pages]
    big = sum(page.nbytes for page in picture.pages) > 2**31
    imagej = "imagej" in kept
    with tifffile.TiffWriter(
        file, byteorder=kept.get("byteorder"), imagej=imagej, bigtiff=big
    ) as out:
        for array, axes in arrays:
            samples = array.shape[axes.index("S")] if "S" in axes else 1
            if "S" in axes and samples == 1:
                array, axes = array.squeeze(axes.index("S")), axes.replace("S", "")
            rgb = samples - picture.has_alpha == 3 and kept.get("rgb", True)
            extra = samples - (3 if rgb else 1)
            extras = kept.get("extrasamples") or [0] * (extra - 1) + [2 * picture.has_alpha]
            out.write(
                array,
                photometric="rgb" if rgb else "minisblack",
                planarconfig=None if samples == 1 else "contig" if axes[-1] == "S" else "separate",
                extrasamples=extras if extra else None,
                compression=kept.get("compression", "zlib"),
                resolution=kept.get("resolution", picture.dpi),
                resolutionunit=kept.get("resolutionunit"),
                iccprofile=picture.icc_profile,
                metadata={"axes": axes, **kept.get("imagej", {})},
            )
