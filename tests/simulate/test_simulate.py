import math

import pytest
import torch
from scipy import stats
from torch.nn import functional as F
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import mse, picture, seed

INSTRUMENTS = """camera scanner mri speckle tomography monte_carlo sparse_counts impulses
salt_and_pepper zero_filled jitter video"""


def likeness(noise, down, across):
    return ((noise * noise.roll((down, across), (2, 3))).mean() / noise.square().mean()).item()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in wt.simulate.__all__ if name not in ("video", "monte_carlo")),
        ("video", {"step": 0.01}),
        ("monte_carlo", {"fireflies": 0.05}),
        ("speckle", {"form": "amplitude", "width": 0.7}),
        ("speckle", {"form": "log"}),
        ("sparse_counts", {"width": 0.7}),
    ],
)
def test_generators_have_their_level_and_leave_the_input(name, options):
    x = torch.full((2, 1, 400, 400), 0.5)
    y = getattr(wt.simulate, name)(x, torch.tensor([0.05, 0.1]), generator=seed(), **options)
    assert_close(mse(y, x).sqrt(), torch.tensor([0.05, 0.1]), rtol=0.04, atol=0)
    assert (x == 0.5).all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
@pytest.mark.parametrize("name", INSTRUMENTS.split())
def test_instruments_repeat_and_keep_the_type_and_the_global_state(name, dtype):
    x, state = picture(37, colour=True)[..., :30].to(dtype), torch.get_rng_state()
    first, second = (getattr(wt.simulate, name)(x, 0.05, generator=seed()) for _ in range(2))
    assert torch.equal(first, second)
    assert (first.shape, first.dtype) == (x.shape, dtype)
    assert torch.equal(torch.get_rng_state(), state)


def test_without_noise_a_camera_gives_the_clean_picture():
    x = picture(64, colour=True)
    assert_close(wt.simulate.camera(x, 0.0, quality=None), x)


def test_a_cameras_processing_leaves_coarse_colour_blotches():
    x = torch.full((1, 3, 256, 256), 0.4)
    raw, processed = (wt.simulate.camera(x, 0.03, reduction=r, quality=None) - x for r in (0, 0.8))
    assert likeness(raw, 0, 1) > 0.3
    assert abs(likeness(raw[:, :1] - raw[:, 2:], 0, 4)) < 0.05
    assert likeness(processed[:, :1] - processed[:, 2:], 0, 4) > 0.5


def test_a_camera_writes_a_real_jpeg():
    y = wt.simulate.camera(picture(256), 0.02, quality=30)
    assert_close(y * 255, (y * 255).round())
    steps = F.pad(y.diff(dim=3).abs().mean((0, 1, 2)), (0, 1)).view(-1, 8).mean(0)
    assert steps[7] > 1.2 * steps[:7].mean()  # the seams of its blocks


def test_a_scanner_trails_along_rows_and_offsets_them():
    x = torch.zeros(1, 1, 400, 400)
    trail = wt.simulate.scanner(x, 1.0, correlation=0.5, stripes=0)
    assert (likeness(trail, 0, 1), likeness(trail, 1, 0)) == pytest.approx((0.5, 0), abs=0.02)
    striped = wt.simulate.scanner(x, 1.0, correlation=0, stripes=0.3)
    assert likeness(striped, 0, 100) == pytest.approx(0.3, abs=0.05)


def test_mri_is_rayleigh_in_the_dark_and_band_limited_in_the_light():
    dark = wt.simulate.mri(torch.zeros(1, 1, 256, 256), 0.1)
    assert dark.mean().item() == pytest.approx(0.1 * math.sqrt(math.pi / 2), rel=0.02)
    noise = wt.simulate.mri(torch.ones(1, 1, 256, 256), 0.01, kept=0.5) - 1
    power = torch.fft.rfft(noise).abs().square().mean((0, 1, 2))
    assert power[70:].mean() < 0.01 * power[1:60].mean()


def test_one_look_of_speckle_is_exponential_in_each_form():
    x = torch.full((1, 1, 400, 400), 0.5)
    intensity = wt.simulate.speckle(x, 0.5) / x
    amplitude = wt.simulate.speckle(x, 0.25, form="amplitude") / x
    log = (wt.simulate.speckle(x, math.pi / 6**0.5, form="log") - x) - 0.5772
    for found in (intensity, amplitude.square() * math.pi / 4, log.exp()):
        assert stats.kstest(found.flatten(), "expon").statistic < 0.006


@pytest.mark.parametrize("name", ["speckle", "monte_carlo", "sparse_counts", "tomography"])
def test_the_mean_of_many_shots_is_the_picture(name):
    x = picture(24).expand(400, -1, -1, -1)
    y = getattr(wt.simulate, name)(x, 0.2)
    assert mse(y.mean(0, keepdim=True), x[:1]) < 1.3 * 0.2**2 / 400


def test_streaks_run_along_a_dense_bar():
    x = torch.zeros(8, 1, 96, 96)
    x[..., 40:56, :] = 1
    noise = wt.simulate.tomography(x, 1.0, absorption=8) - x
    assert likeness(noise, 0, 4) > 5 * abs(likeness(noise, 4, 0))
    assert noise[..., 40:56, :].std() > 2 * noise[..., :24, :].std()


def test_sources_of_light_are_rendered_exactly():
    x = picture(64, colour=True)
    exact = (wt.simulate.monte_carlo(x, 0.1, emitting=0.2) == x).all(1)
    assert exact[x.mean(1) > x.mean(1).quantile(0.81)].all()
    assert exact.float().mean() < 0.3


def test_a_codec_keeps_what_does_not_change():
    x = picture(64, colour=True)
    first, later = (wt.simulate.video(x, 0.002, step=0.2, frames=n) for n in (2, 3))
    assert mse(first, later) < 0.3 * mse(first, x)


@pytest.mark.parametrize(
    ("name", "shape", "options", "cause"),
    [
        ("camera", (1, 2, 8, 8), {}, "grey or RGB"),
        ("camera", (1, 3, 8, 8), {"quality": 0}, "quality"),
        ("camera", (1, 3, 8, 8), {"reduction": 2}, "reduction"),
        ("camera", (1, 3, 8, 8), {"sharpening": -1}, "sharpening"),
        ("scanner", (1, 8), {}, "needs images"),
        ("scanner", (1, 8, 8), {"correlation": 1}, "correlation"),
        ("mri", (1, 8, 8), {"kept": 0}, "kept"),
        ("mri", (1, 8, 8), {"coils": 0}, "coils"),
        ("zero_filled", (1, 8, 8), {"kept": 2}, "kept"),
        ("speckle", (1, 8, 8), {"form": "phase"}, "form"),
        ("speckle", (1, 8, 8), {"width": -1}, "width"),
        ("tomography", (1, 8, 8), {"views": 0}, "views"),
        ("tomography", (1, 8, 8), {"absorption": 100}, "absorption"),
        ("monte_carlo", (1, 8, 8), {"fireflies": 2}, "fireflies"),
        ("sparse_counts", (1, 8), {}, "needs images"),
        ("salt_and_pepper", (1, 8), {"salt": -1}, "salt"),
        ("jitter", (1, 8, 8), {"shift": -1}, "shift"),
        ("video", (1, 8, 8), {}, "needs images"),
        ("video", (1, 1, 8, 8), {"step": 0}, "step"),
    ],
)
def test_bad_options(name, shape, options, cause):
    with pytest.raises(ValueError, match=cause):
        getattr(wt.simulate, name)(torch.zeros(shape), 0.1, **options)
