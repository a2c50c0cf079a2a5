import json
import shutil
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image

from tests.helpers import decibels, lettering, mosaic, picture
from wildtorch.pipeline.denoise import _NewPages

RNG = np.random.default_rng
STORED = Path(__file__).parents[1] / "stored"


def scene(side=96, colour=False):
    return picture(side, colour)[0].permute(1, 2, 0).squeeze(2).numpy().astype(float)


def with_noise(x, sigma, key=0):
    return x + sigma * RNG(key).standard_normal(x.shape)


def error(a, b):
    return np.square(a.astype(float) - b).mean((0, 1))


def denoised(run, y, options="", **tiff):
    tifffile.imwrite("in.tif", y, **tiff)
    done = run(f"denoise in.tif -o out.tif --json --force {options}")
    assert done.code == 0, done.err
    return tifffile.imread("out.tif"), done.rows


def test_burnt_in_text_and_a_hot_pixel_set_neither_scale_nor_gamma(run):
    x = 200 + 400 * scene()
    y = with_noise(x, 30).astype("u2")
    ink = np.zeros_like(x)
    ink[:14], ink[60, 60] = lettering(96)[0, 0, :14], 1
    marked = (y + ink * (65535 - y)).astype("u2")
    (plain, (first,)), (out, (row,)) = denoised(run, y), denoised(run, marked)
    assert abs(decibels(*(np.square(u - x)[ink == 0].mean() for u in (out, plain)))) < 0.5
    assert row["peak"] == pytest.approx(first["peak"], rel=0.1)
    np.testing.assert_array_equal(out[marked > 3000], marked[marked > 3000])
    assert "extreme_pixels" in row["warning_codes"]


@pytest.mark.parametrize("fills", [[-1e20], [np.finfo("f4").min], [9.97e36, -9999]])
@pytest.mark.parametrize("pattern", ["half", "scattered"])
def test_a_fill_of_any_size_and_share_needs_no_tag(run, fills, pattern):
    x = 1000 * scene()
    y, chance = with_noise(x, 100).astype("f4"), RNG(1).random(x.shape)
    missing = chance < 0.2 if pattern == "scattered" else np.indices(x.shape)[1] < 48
    y[missing] = np.repeat(fills, missing.size // len(fills)).reshape(x.shape)[missing]
    out, (row,) = denoised(run, y, "--model tikhonov")
    np.testing.assert_array_equal(out[missing], y[missing])
    true = np.square(out - x)[~missing].mean()
    assert true < 0.7 * 100**2
    assert abs(decibels(row["mse"], true)) < 1.5


@pytest.mark.parametrize("fill", [np.nan, -3.4028235e38, 0.25])
def test_missing_pixels_come_back_unchanged(run, fill):
    x = scene()
    missing = (np.tri(96, k=-40) > 0) | (RNG(1).random(x.shape) < 0.01)
    y = np.where(missing, fill, with_noise(x, 0.1)).astype("f4")
    out, (row,) = denoised(run, y, "--model tv", extratags=[(42113, "s", 0, str(fill), True)])
    np.testing.assert_array_equal(out[missing], y[missing])
    assert row["counted"] == pytest.approx(1 - missing.mean())
    assert abs(decibels(row["mse"], np.square(out - x)[~missing].mean())) < 1
    tifffile.imwrite("truth.tif", np.where(missing, np.nan, x).astype("f4"))
    (row,) = run("evaluate in.tif --model tv --clean truth.tif --json").rows
    assert row["true_mse"] == pytest.approx(np.square(out - x)[~missing].mean(), rel=1e-3)


def test_unequal_channels_each_get_their_own_scale_and_colours_stay_joint(run):
    x = scene(80, colour=True) * [20000, 900, 0] + 100
    y = with_noise(x, np.array([900, 90, 0])).astype("f4")
    out, (row,) = denoised(run, y, "--report r.png", photometric="rgb")
    assert (error(out, x) <= [0.7, 0.45, 0] * error(y, x)).all()
    assert row["layout"] == "channels"
    assert [part["sigma"] for part in row["channels"]] == pytest.approx([900, 90, 0], rel=0.15)
    assert "channel 1" in run("denoise in.tif -o table.tif --model tikhonov").out
    assert run("denoise colour.png -o joint.png --json").rows[0]["layout"] == "joint"


def test_a_fourth_channel_is_denoised_unless_the_file_calls_it_alpha(run):
    x = np.dstack([scene(64, colour=True), scene(64).T])
    y = with_noise(x, 0.1).astype("f4")
    out, _ = denoised(run, y, "--model tv", photometric="rgb", extrasamples=[0])
    assert (error(out, x) < 0.7 * error(y, x)).all()
    out, (row,) = denoised(run, y, "--model tv", photometric="rgb", extrasamples=[2])
    np.testing.assert_array_equal(out[..., 3], y[..., 3])
    assert "alpha_kept" in row["warning_codes"]


def test_a_mosaic(run):
    x = 3000 * mosaic(picture(129, True), (0, 1))[0, 0].numpy() + 1200
    y = with_noise(x, 200).astype("u2")
    out, (row,) = denoised(run, y)
    assert (row["layout"], len(row["channels"])) == ("mosaic", 4)
    assert error(out, x) < 0.4 * error(y, x)


def test_a_screenshot_comes_back_as_it_was_and_nothing_is_made_worse(run):
    page = (255 - lettering()[0, 0, ..., None] * torch.tensor([255, 200, 90])).byte().numpy()
    Image.fromarray(page).save("page.png")
    assert run("denoise page.png -o out.png --json").rows[0]["warning_codes"] == ["no_noise"]
    np.testing.assert_array_equal(Image.open("out.png"), page)
    (row,) = run("denoise a.png -o same.png --json --model tests.helpers:darken").rows
    np.testing.assert_array_equal(Image.open("same.png"), Image.open("a.png"))
    assert row["mse"] == pytest.approx(row["sigma"] ** 2)
    assert "unchanged" in row["warning_codes"]


def test_low_counts_keep_their_total(run):
    x = 0.6 * scene()
    y = RNG(0).poisson(x).astype("u2")
    (whole, (row,)), (exact, (fine,)) = denoised(run, y), denoised(run, y, "--float")
    assert (whole.dtype, exact.dtype) == ("u2", "f4")
    assert [whole.mean(), exact.mean()] == pytest.approx([y.mean()] * 2, rel=0.005)
    assert error(exact, x) < 0.2 * error(whole, x) < 0.2 * error(y, x)
    assert "rounding" in set(row["warning_codes"]) - set(fine["warning_codes"])
    assert "--float" in " ".join(row["warnings"])


def test_floats_need_a_format_that_holds_them(run):
    assert "cannot hold float32" in run("denoise a.png -o out.png --float").err
    assert run("denoise a.png -o out --float --model tikhonov").code == 0
    assert tifffile.imread("out/a.tif").dtype == "f4"


@pytest.mark.parametrize(("white", "peak"), [(1, 1), (255, 255), (37, None)])
def test_the_peak_does_not_grow_with_the_noise(run, white, peak):
    peaks = [
        denoised(run, with_noise(white * scene(64), white * sigma), "--model tikhonov")[1][0][
            "peak"
        ]
        for sigma in (0.03, 0.3)
    ]
    assert peaks[1] == pytest.approx(peaks[0], rel=0.05)
    assert peak is None or peaks == [peak, peak]


def test_a_stack_gets_one_gamma_for_each_channel(run):
    x = np.stack([np.stack([3000 * np.roll(scene(48), t, 0), 90 * scene(48)]) for t in range(4)])
    levels = np.array([[150 + 60 * t, 9] for t in range(4)])[..., None, None]
    y, described = (
        with_noise(x, levels).astype("f4"),
        {"imagej": True, "metadata": {"axes": "TCYX"}},
    )
    out, rows = denoised(run, y, "--model tv", **described)
    strengths = [{row["gamma"] * row["scale"] for row in rows[c::2]} for c in (0, 1)]
    assert [len(own) for own in strengths] == [1, 1]
    assert (np.square(out - x).mean((2, 3)) < np.square(y - x).mean((2, 3))).all()
    rows = denoised(run, y, "--model tv --per-page", **described)[1]
    assert rows[6]["gamma"] > rows[0]["gamma"]


def test_large_blank_and_masked_pages_in_a_stack(run):
    y = with_noise(np.stack([np.tile(scene(64), (1, 9))] * 4), 0.1).astype("f4")
    y[1], y[2, :, 100:] = np.nan, np.nan
    fits.writeto("in.fits", y)
    rows = run("denoise in.fits -o out.fits --json --model tikhonov").rows
    assert len({row["gamma"] for row in rows}) == 1
    assert [row["sigma"] for row in rows] == pytest.approx([0.1, 0, 0.1, 0.1], rel=0.15)
    np.testing.assert_array_equal(np.isnan(fits.getdata("out.fits")), np.isnan(y))


def test_figures_are_in_a_files_true_units(run):
    unit = fits.PrimaryHDU(with_noise(1000 * scene(64), 100).astype("i2"))
    unit.header["BSCALE"] = 0.01
    unit.writeto("in.fits")
    (row,) = run("denoise in.fits -o out.tif --json --model tv --sigma 1").rows
    assert row["sigma"] == pytest.approx(1, rel=0.01)
    assert row["warning_codes"] == ["metadata_lost"]
    assert row["mse"] == pytest.approx(error(tifffile.imread("out.tif"), 10 * scene(64)), rel=0.3)


@pytest.mark.parametrize("suffix", [".tif", ".npy", ".fits"])
def test_a_stack_is_never_held_whole(run, suffix):
    stack = np.zeros((60, 16, 16, 1)).repeat(16, 2)[..., 0]
    {".tif": tifffile.imwrite, ".npy": np.save, ".fits": fits.writeto}[suffix](f"in{suffix}", stack)
    pages = []

    def copy(self, index, _):
        pages.append(tracemalloc.get_traced_memory()[0])
        self.rows[index] = {"page": index}
        return self._pages[index].values

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_NewPages, "_page", copy)
        tracemalloc.start()
        assert run(f"denoise in{suffix} -o out{suffix} --per-page --json").code == 0
        tracemalloc.stop()
    assert len(pages) == 60
    assert pages[-1] - pages[5] < stack.nbytes / 10


@pytest.mark.parametrize("options", [{"imagej": True}, {"compression": "zlib"}, {"metadata": None}])
def test_a_stack_that_is_cut_short_leaves_no_output(run, options):
    stack = with_noise(np.stack([scene(32)] * 5), 0.1).astype("f4")
    tifffile.imwrite("in.tif", stack, truncate="imagej" in options, **options)
    Path("in.tif").write_bytes(Path("in.tif").read_bytes()[:-3000])
    done = run("denoise in.tif -o out/in.tif --per-page --model tikhonov")
    assert done.code == 1
    assert "in.tif: damaged or truncated TIFF" in done.err
    assert not list(Path("out").glob("*"))


def test_a_changed_model_file_is_noticed(run, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("my_model.py").write_text("def shrink(y):\n    return y\n")
    command = "denoise a.png -o out --json --model my_model:shrink"
    assert [run(command).rows[0]["skipped"] for _ in range(2)] == [False, True]
    Path("my_model.py").write_text("def shrink(y):\n    return 0.99 * y\n")
    assert "model's file changed; pass --force" in run(command).err
    assert not run(f"{command} --force").rows[0]["skipped"]


def test_a_stored_record_of_version_1_still_skips(run):
    shutil.copytree(STORED / "resume-1", ".", dirs_exist_ok=True)
    (record,) = Path("out/.wildtorch").iterdir()
    assert json.loads(record.read_text())["format_version"] == 1
    assert "ramp.png" in run("denoise ramp.png -o out --model tv").out
    assert run("denoise ramp.png -o out --model tv --json").rows[0]["skipped"]
    assert "--force" in run("denoise ramp.png -o out --model tv --per-page").err


@pytest.mark.parametrize("output", ["a.png/b.png", "a.png/folder/", "x" * 300 + ".png"])
def test_an_unwritable_output_is_refused_before_the_work(run, output):
    done = run(f"denoise colour.png --model nowhere:nothing -o {output}")
    assert (done.code, "cannot write" in done.err) == (1, True)


def test_the_longest_names_work(run):
    name = "n" * 251 + ".png"
    shutil.copy("a.png", name)
    assert run(f"denoise {name} colour.png -o out --model tikhonov --report r.png").code == 0
    assert Path("out", name).exists()
    assert len(list(Path("r").iterdir())) == 2
