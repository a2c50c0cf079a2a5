import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.io.helpers import pages_of, saved, sheets_of, values, write

STACK = values(2, 3, 2, 20, 24)
LUT = np.stack([np.zeros(256), np.arange(256) * 257, np.zeros(256)]).astype("u2")


@pytest.fixture
def paths(tmp_path):
    return tmp_path / "a.tif", tmp_path / "b.tif"


def tags(path, page=0):
    with tifffile.TiffFile(path) as file:
        return {tag.code: tag.value for tag in file.pages[page].tags.values()}


@pytest.mark.parametrize("as_float", [False, True])
def test_ome_xml_is_kept_and_tells_the_new_type(paths, as_float):
    described = {"axes": "TZCYX", "PhysicalSizeX": 0.11, "Channel": {"Name": ["DAPI", "µ-GFP"]}}
    tifffile.imwrite(paths[0], STACK, ome=True, metadata=described)
    assert write(*paths, as_float=as_float) == []
    with tifffile.TiffFile(paths[0]) as old, tifffile.TiffFile(paths[1]) as new:
        kind = "float" if as_float else "uint16"
        assert new.ome_metadata == old.ome_metadata.replace("uint16", kind)
        assert new.series[0].axes == "TZCYX"
        np.testing.assert_array_equal(new.asarray(), STACK)
    assert [info.channel[-1] for info in sheets_of(paths[0])] == [0, 1] * 6


def test_ome_planes_no_longer_name_the_noisy_file(paths):
    tifffile.imwrite(paths[0], STACK, ome=True, metadata={"axes": "TZCYX"})
    named = 'PlaneCount="12"><UUID FileName="a.tif">urn:uuid:1</UUID></TiffData>'
    xml = tifffile.tiffcomment(paths[0]).replace('PlaneCount="12"/>', named)
    tifffile.tiffcomment(paths[0], xml)
    assert "a.tif" in tifffile.tiffcomment(paths[0])
    assert "a.tif" not in tifffile.tiffcomment(saved(*paths))
    np.testing.assert_array_equal(tifffile.imread(paths[1]), STACK)


@pytest.mark.parametrize("options", [{}, {"truncate": True}, {"compression": "zlib"}])
@pytest.mark.parametrize("byteorder", "<>")
def test_all_of_imagejs_keys_are_kept(paths, options, byteorder):
    keys = {"axes": "TZCYX", "unit": "um", "spacing": 500, "zunit": "nm", "tunit": "ms"}
    keys |= {"Labels": list("abcdefghijkl"), "LUTs": [(LUT >> 8).astype("u1")] * 2, "Info": "x=1"}
    common = {"imagej": True, "resolution": (9.1, 9.1), "byteorder": byteorder}
    tifffile.imwrite(paths[0], STACK, metadata=keys, **common, **options)
    assert write(*paths) == []
    with tifffile.TiffFile(paths[0]) as old, tifffile.TiffFile(paths[1]) as new:
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        assert new.pages.first.resolution == old.pages.first.resolution
        assert (new.series[0].dataoffset is None) == ("compression" in options)
        np.testing.assert_array_equal(new.asarray(), STACK)


@pytest.mark.parametrize("imagej", [True, False])
def test_a_lookup_table_colours_one_channel(paths, imagej):
    grey = values(20, 24, dtype="u1")
    tifffile.imwrite(paths[0], grey, imagej=imagej, colormap=LUT, photometric="palette")
    np.testing.assert_array_equal(pages_of(saved(*paths))[0, ..., 0], grey)
    np.testing.assert_array_equal(tags(paths[1])[320], LUT)
    assert "lookup table" in write(paths[0], paths[1], "PNG")


def test_geotiff_and_vendor_tags_are_kept_on_every_page(paths):
    own = [
        (33550, "d", 3, (30.0, 30.0, 0.0), True),
        (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 1), True),
        (42113, "s", 0, "-9999", True),
        (65001, "2I", 2, (1, 3, 2, 7), True),
        (65002, "B", 5, b"\0\1\2\3\4", True),
    ]
    with tifffile.TiffWriter(paths[0]) as out:
        for page in range(2):
            stamp = (65000, "s", 0, f"µs {page}".encode(), True)
            out.write(values(20, 24, dtype="f4"), extratags=[*own, stamp], metadata=None)
    assert write(*paths) == []
    for page in range(2):
        old, new = (tags(path, page) for path in paths)
        assert {**new, 273: 0} == {**old, 273: 0}
    assert sheets_of(paths[1])[0].nodata == -9999
    assert {"GeoTIFF tags", "tag 65000"} <= set(write(*paths, "NPY"))


@pytest.mark.parametrize("white", [False, True])
@pytest.mark.parametrize("bits", [2, 4])
def test_few_bits_keep_their_brightness(paths, bits, white):
    photometric = "miniswhite" if white else "minisblack"
    levels = values(20, 24, dtype="u1", top=2**bits)
    tifffile.imwrite(paths[0], levels, bitspersample=bits, photometric=photometric)
    shown = np.asarray(Image.open(paths[0]))
    np.testing.assert_array_equal(pages_of(paths[0])[0, ..., 0], shown)
    np.testing.assert_array_equal(Image.open(saved(*paths)), shown)


def test_a_palette_with_alpha_becomes_rgb_with_it(paths):
    image = Image.fromarray(values(20, 24, 3, dtype="u1")).convert("P").convert("PA")
    image.putalpha(Image.fromarray(values(20, 24, dtype="u1")))
    image.save(paths[0])
    np.testing.assert_array_equal(Image.open(saved(*paths)), image.convert("RGBA"))
    assert sheets_of(paths[1])[0].alpha == 3


@pytest.mark.parametrize(("extras", "alpha"), [([0], None), ([0, 0, 0, 0], None), ([2, 0], 3)])
def test_extra_bands_are_alpha_only_if_the_file_says_so(paths, extras, alpha):
    bands = values(20, 24, 3 + len(extras))
    tifffile.imwrite(paths[0], bands, photometric="rgb", planarconfig="contig", extrasamples=extras)
    np.testing.assert_array_equal(tifffile.imread(saved(*paths)), bands)
    assert sheets_of(paths[1])[0].alpha == alpha


def test_pages_of_any_size_and_a_thumbnail(paths):
    with tifffile.TiffWriter(paths[0]) as out:
        out.write(values(20, 24))
        out.write(values(5, 6), subfiletype=1)
        out.write(values(2, 32, 32, dtype="f4"), volumetric=True, tile=(1, 16, 16))
    assert write(*paths) == ["smaller copies"]
    assert [info.shape[:2] for info in sheets_of(paths[1])] == [(20, 24), (32, 32), (32, 32)]
