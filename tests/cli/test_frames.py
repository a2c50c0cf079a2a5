import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import wildtorch as wt
from tests.helpers import blur, picture, shots

CLEAN = 1000 * picture(128)[0, 0].numpy() + 500


def frames(count, noise="correlated"):
    """Shoot a scene that drifts by a pixel each time."""
    scenes = (picture(128).roll(k, 3) for k in range(count))
    taken = (shots(x, noise, 0.08, count)[k] for k, x in enumerate(scenes))
    return [(1000 * y[0, 0].numpy() + 500).round().astype(np.uint16) for y in taken]


def error(values):
    return np.square(values - CLEAN).mean()


@pytest.fixture
def pair(run):
    y, twin = frames(2)
    for name, values in (("x_noisy.tif", y), ("x_twin.tif", twin), ("x_clean.tif", CLEAN)):
        tifffile.imwrite(name, values)
    return y, twin


def test_denoise_shows_the_single_frame_estimate_too(run, pair):
    (row,) = run("denoise x_noisy.tif --twin x_twin.tif -o out.tif --model tv --json").rows
    assert row["mse"] == pytest.approx(error(tifffile.imread("out.tif")), rel=0.15)
    assert (round(row["shift_x"]), row["moved"], row["twin"]) == (1, 0, "x_twin.tif")
    (alone,) = run("denoise x_noisy.tif -o alone.tif --model tv --json").rows
    assert (row["single_gamma"], row["single_psnr"]) == (alone["gamma"], alone["psnr"])
    assert row["checked_mse"] == pytest.approx(error(tifffile.imread("alone.tif")), rel=0.15)
    assert "twin" not in alone
    shown = run("denoise x_noisy.tif --twin x_twin.tif -o b.tif --model tv --report r.png")
    assert "single-frame" in shown.out
    assert f"{row['single_psnr']:.2f}" in shown.out
    assert Image.open("r.png").width > 500


def test_a_folder_holds_both_frames_and_a_new_twin_is_noticed(run, pair):
    Path("in").mkdir()
    for name in ("x_noisy.tif", "x_twin.tif"):
        Path(name).rename(Path("in", name))
    line = "denoise in --twin in -o out --model tv --json"
    assert [[row["skipped"] for row in run(line).rows] for _ in range(2)] == [[False], [True]]
    tifffile.imwrite("in/x_twin.tif", frames(3)[2])
    assert "--force" in run(line).err


def test_bad_twins_and_flags(run, pair):
    tifffile.imwrite("other.tif", pair[1][::-1, ::-1].T)
    for twin, message in [
        ("x_noisy.tif", "are the same"),
        ("other.tif", "same scene"),
        ("a.png", "its twin differs in size"),
        ("absent.tif", "no such file"),
    ]:
        done = run(f"denoise x_noisy.tif -o out.tif --model tv --twin {twin}")
        assert (done.code, message in done.err, Path("out.tif").exists()) == (1, True, False)
    assert "is an input" in run("denoise x_noisy.tif --twin x_twin.tif -o x_twin.tif --force").err
    assert "name a folder" in run("denoise x_noisy.tif a.png --twin x_twin.tif -o out").err
    assert "two frames or more" in run("denoise x_noisy.tif --frames -o out.tif").err
    for flag in ("--frames", "--sigma 3"):
        with pytest.raises(SystemExit, match="2"):
            run(f"denoise x_noisy.tif --twin x_twin.tif -o out.tif {flag}")


def test_a_stack_with_a_twin_keeps_one_gamma_and_its_holes(run):
    a, b, c, d = (frame.astype(np.float32) for frame in frames(4))
    c[10:30, 10:30], a[90:100] = np.nan, np.nan
    np.save("y.npy", np.stack([a, b]))
    np.save("twin.npy", np.stack([c, d]))
    rows = run("denoise y.npy --twin twin.npy -o out.npy --model tv --json").rows
    assert rows[0]["gamma"] == rows[1]["gamma"]
    assert np.array_equal(np.isnan(np.load("out.npy")), np.isnan([a, b]))
    truth = np.nanmean(np.square(np.load("out.npy")[0] - CLEAN))
    assert rows[0]["mse"] == pytest.approx(truth, rel=0.2)


def test_frames_from_files_or_from_pages_give_one_picture(run):
    stack = frames(4)
    for number, frame in enumerate(stack):
        tifffile.imwrite(f"f{number}.tif", frame)
    tifffile.imwrite("stack.tif", np.stack(stack), photometric="minisblack")
    (row,) = run("denoise stack.tif --frames -o one.tif --model tv --json").rows
    assert run("denoise f0.tif f1.tif f2.tif f3.tif --frames -o two.tif --model tv").code == 0
    one = tifffile.imread("one.tif")
    assert (one.shape, one.dtype) == ((128, 128), np.uint16)
    assert np.array_equal(one, tifffile.imread("two.tif"))
    assert error(one) < error(stack[0]) / 4
    assert row["mse"] == pytest.approx(error(one), rel=0.2)
    assert row["single_psnr"] is not None
    assert "is an input" in run("denoise f0.tif f1.tif --frames -o f1.tif --force").err
    tifffile.imwrite("again.tif", stack[0])
    assert "(again.tif)" in run("denoise f0.tif f1.tif again.tif --frames -o x.tif").err


def test_frames_keep_channels_and_slices_apart(run):
    stack = np.array(frames(3))[:, None, None].repeat(2, 1).repeat(2, 2)
    stack[:, :, 1] = stack[:, :, 1, ::-1] * 3
    tifffile.imwrite("cells.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    rows = run("denoise cells.tif --frames -o out.tif --model tv --float --json").rows
    with tifffile.TiffFile("out.tif") as out:
        assert (out.series[0].axes, out.series[0].shape) == ("ZCYX", (2, 2, 128, 128))
        assert error(out.asarray()[1, 1, ::-1] / 3) < error(stack[0, 0, 0]) / 3
    assert "metadata_lost" in rows[0]["warning_codes"]


def test_frames_of_a_scaled_cube_come_out_in_true_values(run):
    unit = fits.PrimaryHDU(np.array(frames(2), np.float32))
    unit.scale("int16", bscale=0.5, bzero=100)
    unit.writeto("cube.fits")
    assert run("denoise cube.fits --frames -o out.fits --model tv").code == 0
    assert error(fits.getdata("out.fits")) < error(frames(2)[0]) / 2


def test_evaluate_and_score_agree(run, pair):
    y = wt.read_image("x_noisy.tif") * 65535
    tifffile.imwrite("blurred.tif", blur(y)[0, 0].numpy())
    tifffile.imwrite("both.tif", (pair[0] + np.roll(pair[1], -1, 1)) // 2)
    twin = "--twin x_twin.tif --clean x_clean.tif --json"
    (model,) = run(f"evaluate x_noisy.tif --model tests.helpers:blur {twin} --csv t.csv").rows
    rows = run(f"score blurred.tif x_noisy.tif both.tif --noisy x_noisy.tif {twin}").rows
    assert rows[0].keys() == model.keys()
    assert rows[0]["mse"] == pytest.approx(model["mse"], rel=0.01)
    assert rows[0]["psnr"] == pytest.approx(rows[0]["true_psnr"], abs=0.5)
    assert ["uses_twin" in row["warning_codes"] for row in rows] == [False, False, True]
    columns = next(csv.reader(Path("t.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert columns.index("twin") > columns.index("channels") > columns.index("format_version")
    shown = run(
        "score x_noisy.tif blurred.tif --noisy x_noisy.tif --twin x_twin.tif --report r.png"
    )
    assert [line.split()[0] for line in shown.out.splitlines()[1:3]] == [
        "blurred.tif",
        "x_noisy.tif",
    ]
    assert "its output differs" in run("score a.png --noisy x_noisy.tif --twin x_twin.tif").err
