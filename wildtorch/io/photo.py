"""PNG, JPEG, BMP and WebP: by Pillow, and by imagecodecs where Pillow loses bits or alpha."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from wildtorch.io.picture import Picture, check_size, upright

_ORIENTATION = 0x0112
_PNG_DEPTH, _PNG_HEADER = 24, 33  # byte offsets
# Opened by class, since Image.open has a lower size limit than ours that only a global lifts.
_OPENERS: dict[str, Any] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
}
_QUALITY: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 98, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """Convert print colours to sRGB, through their profile if there is one."""
    if profile:
        from PIL import ImageCms

        target = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(image, io.BytesIO(profile), target, outputMode="RGB")
        assert converted is not None
        return converted
    return image.convert("RGB")


def _frame(image: Image.Image) -> np.ndarray:
    if image.mode == "CMYK":
        return np.asarray(cmyk_to_rgb(image, image.info.get("icc_profile")))
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    array = np.atleast_3d(np.asarray(image.convert(mode + "A" * image.has_transparency_data)))
    if image.mode in ("P", "PA") and (array[..., :2] == array[..., 1:3]).all():
        return array[..., 2:]
    return array


def read(path: Path, kind: str) -> Picture:
    """Read a file of one of Pillow's formats."""
    with _OPENERS[kind](path) as image:
        frames = getattr(image, "n_frames", 1)
        check_size(image.width * image.height * frames)
        with path.open("rb") as file:
            deep = kind == "PNG" and file.read(_PNG_HEADER)[_PNG_DEPTH] == 16
        if deep:
            import imagecodecs

            pages = [np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))]
        else:
            pages = []
            for index in range(frames):
                image.seek(index)
                pages.append(_frame(image))
        exif = image.getexif()
        orientation = exif.pop(_ORIENTATION, 1)
        return Picture(
            [upright(page, orientation) for page in pages],
            kind,
            has_alpha=pages[0].shape[2] in (2, 4),
            icc_profile=None if image.mode == "CMYK" else image.info.get("icc_profile"),
            dpi=image.info.get("dpi"),
            options={"exif": exif.tobytes()} if exif else {},
        )


def _without_lone_channel(page: np.ndarray) -> np.ndarray:
    return page[..., 0] if page.shape[2] == 1 else page


def _png_chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


def _deep_png(picture: Picture) -> bytes:
    import imagecodecs

    pixels = np.array(_without_lone_channel(picture.pages[0]), np.uint16, order="C")
    encoded = bytes(imagecodecs.png_encode(pixels))
    chunks = b""
    if picture.icc_profile:
        chunks += _png_chunk(b"iCCP", b"ICC\0\0" + zlib.compress(picture.icc_profile))
    if picture.dpi:
        chunks += _png_chunk(
            b"pHYs", struct.pack(">IIB", *(round(d / 0.0254) for d in picture.dpi), 1)
        )
    return encoded[:_PNG_HEADER] + chunks + encoded[_PNG_HEADER:]


def write(picture: Picture, kind: str, file: BinaryIO) -> None:
    """Write without loss, or for JPEG at quality 98 with no chroma subsampling."""
    first = picture.pages[0]
    if first.dtype.itemsize == 2:
        file.write(_deep_png(picture))
        return
    if kind == "BMP" and picture.has_alpha:
        import imagecodecs

        file.write(imagecodecs.bmp_encode(np.array(Image.fromarray(first).convert("RGBA"))))
        return
    images = [Image.fromarray(_without_lone_channel(page)) for page in picture.pages]
    options: dict[str, Any] = {"icc_profile": picture.icc_profile, "dpi": picture.dpi}
    options = {name: value for name, value in options.items() if value}
    options |= {"exif": picture.options["exif"]} if "exif" in picture.options else {}
    options |= _QUALITY.get(kind, {})
    if len(images) > 1:
        options |= {"save_all": True, "append_images": images[1:]}
    images[0].save(file, kind, **options)
