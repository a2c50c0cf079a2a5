import io
import struct
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

import wildtorch as wt
from tests.io.helpers import InMemory, pages_of, saved
from wildtorch.atomic import atomic
from wildtorch.io.files import open_picture
from wildtorch.io.metadata import Metadata

ANY = ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8"]
KINDS = {
    "PNG": (["u1", "u2"], [1, 2, 3, 4]),
    "BMP": (["u1"], [1, 3, 4]),
    "WEBP": (["u1"], [3, 4]),
    "PGM": (["u1", "u2"], [1, 3]),
    "TIFF": (ANY, [1, 2, 3, 4, 5]),
    "NPY": (ANY, [1, 3, 5]),
    "MRC": (["i1", "i2", "u2", "f2", "f4"], [1]),
    "NIfTI": (["u1", "i2", "u2", "i4", "f4", "f8"], [1]),
    "FITS": (["u1", "i1", "i2", "u2", "u4", "i8", "f4", "f8"], [1]),
}
PIXELS = np.random.default_rng(0).integers(256, size=(10, 12, 3), dtype=np.uint8)


@pytest.mark.parametrize("kind", KINDS)
@given(data=st.data())
def test_an_image_written_and_read_back_is_the_same(kind, data):
    dtype, channels = (data.draw(st.sampled_from(values)) for values in KINDS[kind])
    stacks = kind in ("TIFF", "NPY", "MRC", "NIfTI", "FITS")
    count = data.draw(st.sampled_from([1, 5])) if stacks else 1
    shape = (count, data.draw(st.integers(16, 24)), data.draw(st.integers(16, 24)), channels)
    pages = np.random.default_rng(1).integers(60000, size=shape).astype(dtype)
    with tempfile.TemporaryDirectory() as folder:
        first = saved(InMemory(pages), Path(folder) / "first", kind)
        for path in (first, saved(first, Path(folder) / "again")):
            np.testing.assert_array_equal(pages_of(path), pages, strict=True)
            with open_picture(path) as source:
                assert (source.picture.infos[0].alpha is not None) == (channels in (2, 4))


@pytest.mark.parametrize(
    "options",
    [{"byteorder": ">"}, {"compression": "lzw"}, {"tile": (16, 16)}, {"planarconfig": "separate"}],
)
def test_tiff_layouts(tmp_path, options):
    deep = PIXELS * np.uint16(257)
    stored = deep.transpose(2, 0, 1) if "planarconfig" in options else deep
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", **options)
    np.testing.assert_array_equal(pages_of(saved(tmp_path / "a.tif", tmp_path / "b.tif")), [deep])


def test_three_grey_pages_are_not_one_colour_picture(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PIXELS.transpose(2, 0, 1), photometric="minisblack")
    assert wt.read_image(tmp_path / "a.tif").shape == (3, 1, 10, 12)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("mode", ["P", "CMYK", "1"])
def test_indirect_colours_read_as_pillow_shows_them(tmp_path, mode, suffix):
    path = tmp_path / f"a.{'jpg' if (mode, suffix) == ('CMYK', 'png') else suffix}"
    Image.fromarray(PIXELS).convert(mode).save(path)
    expected = np.atleast_3d(Image.open(path).convert("L" if mode == "1" else "RGB"))
    np.testing.assert_array_equal(pages_of(saved(path, tmp_path / "b"))[0], expected)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_pictures_are_upright_and_stay_so(tmp_path, orientation, suffix):
    image, exif = Image.fromarray(PIXELS), Image.Exif()
    exif[0x0112] = orientation
    image.save(tmp_path / "a.png", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, extratags=[(0x0112, "H", 1, orientation)])
    again = saved(tmp_path / f"a.{suffix}", tmp_path / "b")
    expected = ImageOps.exif_transpose(Image.open(tmp_path / "a.png"))
    np.testing.assert_array_equal(pages_of(again)[0], expected)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("PNG", "u1"), ("PNG", "u2"), ("JPEG", "u1"), ("TIFF", "u2"), ("WEBP", "u1")],
)
def test_the_colour_profile_is_kept(tmp_path, kind, dtype):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    picture = InMemory(PIXELS[None].astype(dtype), Metadata(icc_profile=profile))
    with open_picture(saved(saved(picture, tmp_path / "a", kind), tmp_path / "b")) as source:
        assert source.picture.metadata.icc_profile == profile


def test_read_image_scales_as_asked(tmp_path):
    Image.fromarray(PIXELS[..., 0] * np.uint16(4) + 100).save(tmp_path / "a.png")
    raw = wt.read_image(tmp_path / "a.png", scale="none")
    assert torch.equal(raw[0, 0], torch.tensor(PIXELS[..., 0]) * 4.0 + 100)
    torch.testing.assert_close(wt.read_image(tmp_path / "a.png"), raw / 65535)
    assert wt.read_image(tmp_path / "a.png", scale="data").aminmax() == (0, 1)


def png_bytes():
    buffer = io.BytesIO()
    Image.fromarray(PIXELS).save(buffer, "PNG")
    return buffer.getvalue()


def claims_a_size(side):
    header = b"IHDR" + struct.pack(">II", side, side) + png_bytes()[24:29]
    return png_bytes()[:12] + header + struct.pack(">I", zlib.crc32(header)) + png_bytes()[33:]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"hello", "not an image"),
        (png_bytes()[:200], "truncated"),
        (claims_a_size(50000), "2,500 megapixels, and the limit is 300"),
        (b"II*\0\xff\xff\xff\x7f", "no image|damaged"),
    ],
    ids=["empty", "text", "truncated", "huge", "tiff"],
)
def test_bad_files_name_themselves_and_the_cause(tmp_path, content, cause):
    (tmp_path / "bad.png").write_bytes(content)
    with pytest.raises(ValueError, match=rf"bad\.png: .*({cause})"):
        wt.read_image(tmp_path / "bad.png")


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "a") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a", "old")]
