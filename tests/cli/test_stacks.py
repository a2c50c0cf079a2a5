"""What the neighbouring pages of a stack add: a limit on the noise, and more to average."""

import tracemalloc
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import nn

import wildtorch as wt
from tests.helpers import decibels, picture
from wildtorch.pipeline import plans

pytestmark = pytest.mark.usefixtures("run")
normal = np.random.default_rng


def error(a, b):
    return np.square(np.abs(a - b)).mean()


def denoised(y, axes="TYX", **options):
    np.save("in.npy", y.astype("f4"))
    rows = wt.denoise_file("in.npy", "out.npy", axes=axes, force=True, **options)
    return np.load("out.npy"), rows


def mean_of(rows, key):
    return np.mean([row[key] for row in rows])


def flashing(frames=12, side=48, key=0):
    """Let some cells light up and fade, on a ground that stays."""
    rng = normal(key)
    x = np.full((frames, side, side), 100.0) + 100 * picture(side)[0, 0].numpy()
    for _ in range(6):
        cell = np.zeros((side, side))
        cell[tuple(rng.integers(4, side - 4, 2))] = 2000
        since = np.arange(frames) - rng.integers(-3, frames)
        x += (np.exp(-since.clip(0) / 4) * (since >= 0))[:, None, None] * gaussian_filter(cell, 2)
    return x + 50 * rng.normal(size=x.shape), x


def grainy(shape, side=32):
    """Repeat a scene that looks like white noise, under a real noise of a sixth of that."""
    x = np.broadcast_to(
        3000 + 300 * normal(0).normal(size=(*shape[1:], side, side)), (*shape, side, side)
    )
    return x + 50 * normal(1).normal(size=x.shape), x


def test_a_time_series_beats_the_best_blur_over_all_axes():
    y, x = flashing()
    out, rows = denoised(y)
    widths = [(t, s, s) for t in (0.5, 1, 1.5, 2, 3, 5) for s in (0.4, 0.6, 0.8, 1, 1.5)]
    assert error(out, x) < min(error(gaussian_filter(y, width), x) for width in widths)
    assert rows[0]["together"] > 2
    assert abs(decibels(mean_of(rows, "mse"), error(out, x))) < 1.5
    assert mean_of(rows, "bound") > error(out, x)
    assert mean_of(rows, "sigma") == pytest.approx(50, rel=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "tv"},
        {"model": "blind"},
        {"model": "tv", "sigma": 50},
        {"model": "tv", "twin": "twin.npy"},
    ],
)
def test_any_model_gains_along_the_stack_unless_told_not_to(options):
    y, x = flashing(8)
    np.save("twin.npy", (x + 50 * normal(5).normal(size=x.shape)).astype("f4"))
    (out, rows), (apart, alone) = (denoised(y, per_page=own, **options) for own in (False, True))
    assert decibels(error(apart, x), error(out, x)) > 1.5
    assert abs(decibels(mean_of(rows, "mse"), error(out, x))) < 2
    assert "together" not in alone[0]
    assert rows[0].keys() >= alone[0].keys()


def test_a_model_that_is_bound_to_its_size_and_to_0_to_1_gains_too():
    def strict(y, gamma):
        assert y.shape[2:] == (104, 104)
        return wt.denoisers.tv(y, gamma).clamp(0, 1)

    y, x = flashing(4, 104)
    out, rows = denoised(y, model=strict)
    assert rows[0]["together"] == 4
    assert error(out, x) < error(denoised(y, model=strict, per_page=True)[0], x)


def test_unlike_pages_are_denoised_one_by_one():
    x = np.stack([np.rot90(picture(48)[0, 0].numpy(), turn) for turn in range(4)])
    out, rows = denoised(x + 0.05 * normal(0).normal(size=x.shape), model="tv")
    assert not any("together" in row or "shared_detail" in row["warning_codes"] for row in rows)
    assert error(out, x) < 0.05**2


def test_a_block_of_unlike_pages_in_a_still_series_is_taken_page_by_page(monkeypatch):
    monkeypatch.setattr(plans, "_LENGTHS", (4,))
    x = picture(48)[0].numpy().repeat(12, 0)
    x[9], x[11] = x[9].T, 1 - x[11]
    rows = denoised(x + 0.05 * normal(0).normal(size=x.shape), model="tv")[1]
    assert [row.get("together") for row in rows] == [4] * 8 + [None] * 4


def test_a_quiet_page_gets_none_of_its_neighbours_noise():
    x = picture(48)[0].numpy().repeat(4, 0)
    y = x + np.array([0.02, 0.1, 0.1, 0.1])[:, None, None] * normal(0).normal(size=x.shape)
    assert error(denoised(y, model="tv")[0][0], x[0]) <= error(y[0].astype("f4"), x[0])


def test_copies_of_a_page_set_no_limit():
    x = picture(48)[0].numpy()
    out, _ = denoised((x + 0.1 * normal(0).normal(size=x.shape)).repeat(3, 0), model="tv")
    assert error(out, x) < 0.5 * 0.1**2


@pytest.mark.parametrize("per_page", [False, True])
@pytest.mark.parametrize("frames", [2, 5])
def test_detail_that_all_pages_share_is_picture(frames, per_page):
    y, x = grainy((frames,))
    out, rows = denoised(y, per_page=per_page)
    assert error(out, x) < 1.02 * error(y, x)
    assert mean_of(rows, "sigma") == pytest.approx(50, rel=0.15)
    assert all("shared_detail" in row["warning_codes"] for row in rows)
    for row, new, old in zip(rows, out, y.astype("f4"), strict=True):
        assert ("unchanged" in row["warning_codes"]) == np.array_equal(new, old)


def test_models_are_ranked_within_the_limit_too(run):
    np.save("in.npy", grainy((3,))[0])
    rows = run("evaluate in.npy --axes TYX --model tv --json").rows
    assert mean_of(rows, "sigma") == pytest.approx(50, rel=0.15)


@pytest.mark.parametrize("noisier", [0, 2])
def test_quiet_neighbours_do_not_limit_a_noisier_page(noisier):
    x, levels = picture(48)[0].numpy().repeat(5, 0), np.where(np.arange(5) == noisier, 0.1, 0.02)
    y = x + levels[:, None, None] * normal(0).normal(size=x.shape)
    row = denoised(y, model="tv", per_page=True)[1][noisier]
    assert row["sigma"] == pytest.approx(0.1, rel=0.1)


def test_a_series_of_volumes_is_denoised_along_its_time_and_written_in_order():
    y, x = grainy((6, 3))
    nibabel.save(nibabel.Nifti1Image(y.T.astype("f4"), np.eye(4)), "in.nii.gz")
    rows = wt.denoise_file("in.nii.gz", "out.nii", model="tv")
    assert [row["page"] for row in rows] == list(range(18))
    assert error(nibabel.load("out.nii").get_fdata().T, x) < 0.5 * error(y, x)


def test_holes_and_blank_pages_stay_and_dropped_lines_are_filled():
    y, x = flashing(8)
    y[1, 10:20, 10:20], y[3], y[5, 20], y[:, :4] = np.nan, 7, 0, 0
    out, rows = denoised(y, model="tv")
    np.testing.assert_array_equal(np.isnan(out), np.isnan(y))
    np.testing.assert_array_equal(out[3], y[3])
    assert not out[[0, 5], :4].any()
    assert error(out[5, 20], x[5, 20]) < 50**2
    assert error(out[0, 10:20, 10:20], x[0, 10:20, 10:20]) < 0.25 * 50**2
    assert ["dropped_lines" in row["warning_codes"] for row in rows] == [i == 5 for i in range(8)]


def test_memory_does_not_grow_with_the_pages_that_are_denoised_together(monkeypatch):
    monkeypatch.setattr(plans, "_LENGTHS", (2,))
    peaks = []
    for frames in (4, 4, 24):  # the first run loads what is kept
        x = gaussian_filter(picture(128)[0].numpy(), 1).repeat(frames, 0)
        np.save("in.npy", x + 0.1 * normal(0).normal(size=x.shape))
        tracemalloc.start()
        rows = wt.denoise_file("in.npy", "out.npy", axes="TYX", model="tv", force=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert rows[-1]["together"] == 2
    assert peaks[2] - peaks[1] < 0.25 * 20 * 128 * 128 * 8


class Cube(nn.Module):
    """A mean over 3x3x3 voxels."""

    def __init__(self):
        super().__init__()
        self.mean = nn.Conv3d(1, 1, 3, padding=1, padding_mode="replicate", bias=False)
        nn.init.constant_(self.mean.weight, 1 / 27)

    def forward(self, y):
        assert y.ndim == 5
        return self.mean(y)


def towards_the_cube(y, gamma):
    _, _, _, _, _ = y.shape
    return y.lerp(Cube()(y), gamma / (0.01 + gamma))


def blobs(depth=12):
    x = gaussian_filter(normal(0).normal(size=(depth, 32, 32)), 3)
    x = 0.5 + 0.1 * x / x.std()
    return x + 0.1 * normal(1).normal(size=x.shape), x


@pytest.mark.parametrize("entries", [2**23, 1])
def test_a_3d_network_gets_volumes_and_slabs_leave_no_seam(run, monkeypatch, entries):
    monkeypatch.setattr(plans, "_VOLUME_ENTRIES", entries)
    y, x = blobs(20)
    np.save("in.npy", y.astype("f4"))
    rows = run(f"denoise in.npy -o out.npy --axes ZYX --json --model {__name__}:Cube").rows
    expected = Cube()(torch.tensor(y).float()[None, None])[0, 0].detach().numpy()
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-4)
    assert mean_of(rows, "bound") > error(expected, x) > 0.5 * mean_of(rows, "mse")
    line = f"evaluate in.npy --axes ZYX --json --csv r.csv --model tv --model {__name__}:Cube"
    ranked = run(line).rows[1::2]
    assert mean_of(ranked, "mse") == pytest.approx(mean_of(rows, "mse"), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"per_page": True}, {"twin": "twin.npy"}])
def test_a_function_of_volumes_is_tuned_along_z(options):
    y, x = (np.stack([own, 1 - own]) for own in blobs())
    y[:, 0], x[:, 0] = 0, 0
    np.save("twin.npy", (x + 0.1 * (x != 0) * normal(2).normal(size=x.shape)).astype("f4"))
    out, rows = denoised(y, "TZYX", model=towards_the_cube, save_maps=True, **options)
    assert error(out, x) < 0.15 * error(y, x)
    assert rows[1]["together"] == 11


@pytest.mark.parametrize("options", [{}, {"per_page": True}])
def test_the_pages_of_a_channel_share_one_peak(options):
    x = picture(48)[0].numpy() * np.array([900, 220, 260, 500.0])[:, None, None]
    rows = denoised(x + 20 * normal(0).normal(size=x.shape), model="tv", **options)[1]
    assert len({row["peak"] for row in rows}) == 1
    assert 700 < rows[0]["peak"] < 900


@pytest.mark.parametrize("key", range(3))
def test_sparse_frames_are_no_worse_than_their_plain_mean(key):
    x = 0.06 + 0.04 * gaussian_filter(picture(96)[0, 0].numpy(), 2)
    frames = normal(key).poisson(x, (24, 96, 96))
    out, (row,) = denoised(frames, frames=True, model="pretrained")
    plain = denoised(frames.mean(0), "YX", model="pretrained")[0]
    assert decibels(error(out, x), error(plain, x)) < 0.5
    assert (row["gain"], row["counted"]) == (1, 1)
    assert row["bound"] > error(out, x)


def test_a_twin_finds_the_best_gamma_beyond_a_plateau():
    def with_a_ledge(y, gamma):
        level = y.mean((2, 3), keepdim=True)
        left = np.interp(
            np.log2(gamma / 0.1), [-1, 0, 0.4, 0.8, 1.5, 3], [1, 0.14, 0.15, 0.15, 0, 0.3]
        )
        return level + left * (y - level)

    y, twin = 0.1 * torch.randn(2, 1, 1, 256, 256, generator=torch.Generator().manual_seed(0))
    assert wt.select(with_a_ledge, y, twin=twin).denoised.square().mean() < 0.005 * 0.1**2


def wave(side=64):
    rows, columns = np.mgrid[:side, :side] / side
    return picture(side)[0, 0].numpy() * np.exp(1j * (9 * rows + 6 * columns**2))


COMPLEX = {
    ".npy": (np.save, np.load),
    ".tif": (tifffile.imwrite, tifffile.imread),
    ".mrc": (mrcfile.write, mrcfile.read),
    ".nii": (
        lambda name, y: nibabel.save(nibabel.Nifti1Image(y.T, np.eye(4)), name),
        lambda name: np.asarray(nibabel.load(name).dataobj).T,
    ),
}


@pytest.mark.parametrize(
    ("source", "target"), [*zip(COMPLEX, COMPLEX, strict=True), (".nii", ".tif"), (".npy", ".mrc")]
)
def test_complex_data_are_two_channels(source, target):
    x = wave()
    y = (x + 0.1 * normal(0).normal(size=(64, 64, 2)).view(complex)[..., 0]).astype("c8")
    COMPLEX[source][0](f"in{source}", y)
    (row,) = wt.denoise_file(
        f"in{source}", f"out{target}", model="tv", as_float=True, save_maps=True
    )
    out = COMPLEX[target][1](f"out{target}")
    assert out.dtype == np.complex64
    assert error(out, x) < 0.5 * error(y, x)
    assert row["mse"] == pytest.approx(error(out, x) / 2, rel=0.3)
    np.testing.assert_allclose(COMPLEX[target][1](f"out-residual{target}"), y - out, atol=1e-6)
    np.testing.assert_array_equal(wt.read_image(f"in{source}")[0], [y.real, y.imag])


@pytest.mark.parametrize("target", ["out.png", "out.fits"])
def test_a_format_without_complex_values_is_refused(run, target):
    np.save("in.npy", wave())
    assert "cannot hold complex" in run(f"denoise in.npy -o {target}").err
    assert not Path(target).exists()


@pytest.mark.parametrize(("period", "dtype"), [(2 * np.pi, "f4"), (8192, "i2")])
def test_wrapped_phase_is_named_and_not_harmed(period, dtype):
    x = np.angle(wave(96) + 1e-9)
    y = np.angle(np.exp(1j * (x + 0.3 * normal(0).normal(size=x.shape))))
    np.save("in.npy", (y * period / (2 * np.pi)).astype(dtype))
    (row,) = wt.denoise_file("in.npy", "out.npy")
    out = np.load("out.npy") * 2 * np.pi / period
    assert "wrapped_phase" in row["warning_codes"]
    assert error(np.angle(np.exp(1j * (out - x))), 0) < 0.7 * 0.3**2


@pytest.mark.parametrize("kind", ["noise", "uniform", "edges", "clipped", "salt"])
def test_other_jumps_are_no_wraps(kind):
    rng, x = normal(0), picture(64)[0, 0].numpy()
    bars = (np.arange(64) // 4 % 2) + 0.02 * rng.normal(size=x.shape)
    y = {
        "noise": rng.normal(size=(20, 20)),
        "uniform": rng.random(x.shape),
        "edges": bars,
        "clipped": bars.clip(0, 1),
        "salt": np.where(rng.random(x.shape) < 0.2, rng.integers(2, size=x.shape), x),
    }[kind]
    assert "wrapped_phase" not in denoised(y, "YX", model="tikhonov")[1][0]["warning_codes"]


def test_maps_have_the_outputs_geometry_and_true_units():
    y, x = flashing(4)
    affine = np.diag([-2.0, 2, 3, 1])
    image = nibabel.Nifti1Image(y.T + 1000, affine)
    image.set_data_dtype("i2")  # with a slope and an intercept
    nibabel.save(image, "in.nii")
    rows = wt.denoise_file("in.nii", "out.nii.gz", model="tv", save_maps=True)
    names = ("in.nii", "out.nii.gz", *(f"out-{n}.nii.gz" for n in ("error", "noise", "residual")))
    noisy, out, squared, noise, residual = (nibabel.load(name).get_fdata() for name in names)
    for name in names[2:]:
        assert nibabel.load(name).get_data_dtype() == np.float32
        np.testing.assert_array_equal(nibabel.load(name).affine, affine)
    np.testing.assert_allclose(residual, noisy - out, atol=1e-2)
    assert squared.mean() == pytest.approx(mean_of(rows, "mse"), rel=1e-2)
    assert noise.mean() == pytest.approx(50, rel=0.1)
    assert error(out.T - 1000, x) < error(y, x)


def test_maps_of_photographs_are_tiffs_that_a_rerun_adds_and_then_skips(run):
    line = "denoise colour.png a.png -o done --model tv --json"
    assert not any(row["skipped"] for own in ("", " --save-maps") for row in run(line + own).rows)
    assert all(row["skipped"] for row in run(line + " --save-maps").rows)
    noisy, out = (np.array(Image.open(name), float) for name in ("colour.png", "done/colour.png"))
    np.testing.assert_array_equal(tifffile.imread("done/colour-residual.tif"), noisy - out)
    assert tifffile.imread("done/a-noise.tif").mean() == pytest.approx(0.06 * 255, rel=0.15)


def test_maps_overwrite_nothing(run):
    Path("out-noise.tif").write_text("mine")
    assert "already exists" in run("denoise a.png -o out.png --model tv --save-maps").err
    assert Path("out-noise.tif").read_text() == "mine"
    assert not Path("out.png").exists()


def test_frames_of_a_few_counts_are_not_taken_for_other_scenes():
    frames = normal(1).poisson(0.002, (60, 64, 64))
    out, _ = denoised(frames, frames=True, model="tv")
    assert error(out, 0.002) < 0.1 * error(frames.mean(0), 0.002)
