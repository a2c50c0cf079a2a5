import numpy as np
import pytest
import tifffile

import wildtorch as wt
from tests.io.helpers import pages_of, saved, sheets_of, values
from wildtorch.io import picture


@pytest.mark.parametrize(
    ("shape", "axes", "read"),
    [
        ((20, 24, 5), None, (1, 5, 20, 24)),
        ((3, 20, 24), None, (1, 3, 20, 24)),
        ((5, 20, 24), None, (5, 1, 20, 24)),
        ((3, 20, 24), "ZYX", (3, 1, 20, 24)),
        ((40, 40, 17), "yxc", (1, 17, 40, 40)),
        ((20, 6, 24), "YZX", (6, 1, 20, 24)),
        ((2, 1, 3, 20, 24), "TCYX", (6, 1, 20, 24)),
    ],
)
def test_the_axes_of_an_array(tmp_path, shape, axes, read):
    np.save(tmp_path / "a.npy", values(*shape))
    assert wt.read_image(tmp_path / "a.npy", axes=axes).shape == read
    again = saved(tmp_path / "a.npy", tmp_path / "b.npy", axes=axes and axes.upper())
    np.testing.assert_array_equal(np.load(again), values(*shape))


@pytest.mark.parametrize(
    ("shape", "axes", "cause"),
    [
        ((40, 40, 17), None, "ambiguous.*--axes"),
        ((2, 2, 2, 20, 24), None, "ambiguous.*--axes, as in TZCYX"),
        ((5, 20, 24), "TZYX", "does not fit"),
        ((5, 20, 24), "YYX", "distinct letters"),
    ],
)
def test_unclear_axes_are_refused(tmp_path, shape, axes, cause):
    np.save(tmp_path / "a.npy", values(*shape))
    with pytest.raises(ValueError, match=cause):
        wt.read_image(tmp_path / "a.npy", axes=axes)


def test_a_tiffs_axes_can_be_renamed_and_cut_across(tmp_path):
    source, cube = tmp_path / "a.tif", values(20, 24, 5)
    tifffile.imwrite(source, cube, photometric="minisblack")
    assert len({info.channel for info in sheets_of(source, "CYX")}) == 20
    np.testing.assert_array_equal(pages_of(source, "YXC"), [cube])
    np.testing.assert_array_equal(tifffile.imread(saved(source, tmp_path / "b", axes="YXC")), cube)


@pytest.mark.parametrize(
    ("fourth", "alpha"),
    [
        (np.full((20, 24), 128), 3),
        (255 * np.tri(20, 24), 3),
        (np.linspace(0, 255, 24).round() * np.ones((20, 1)), 3),
        (values(20, 24, top=256), None),
        (values(20, 24, top=40) == 0, None),
    ],
    ids=["constant", "cut-out", "ramp", "noisy", "few photons"],
)
def test_a_fourth_channel_is_alpha_only_if_it_plainly_is(tmp_path, fourth, alpha):
    np.save(tmp_path / "a.npy", np.dstack([values(20, 24, 3), fourth]).astype("u1"))
    assert sheets_of(tmp_path / "a.npy")[0].alpha == alpha


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
def test_the_size_limit_applies_to_a_page(tmp_path, monkeypatch, name):
    (np.save if name == "a.npy" else tifffile.imwrite)(tmp_path / name, values(5, 20, 24))
    monkeypatch.setattr(picture, "MAX_PIXELS", 20 * 24)
    assert len(pages_of(tmp_path / name)) == 5
    monkeypatch.setattr(picture, "MAX_PIXELS", 20 * 24 - 1)
    with pytest.raises(ValueError, match="too large"):
        pages_of(tmp_path / name)
