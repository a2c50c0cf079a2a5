"""Anomalies must not change the result on the rest of the picture."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional as F
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import blur, codes, decibels, lettering, mosaic, mse, noisy, picture, seed
from wildtorch.denoisers import tikhonov
from wildtorch.integrations.torchmetrics import WildMetric

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TOLERANCE = 0.3  # dB, in the true MSE of the rest; twice that in the estimate
NET = wt.pretrained()


def tv(y, gamma):
    return wt.denoisers.tv(y, gamma, iterations=30)


@st.composite
def pairs(draw, colour=False):
    x, noise = picture(96, colour), draw(st.sampled_from(["gaussian", "poisson_gaussian", "ramp"]))
    level, key = draw(st.floats(0.05, 0.15)), draw(st.integers(0, 99))
    return getattr(wt.simulate, noise)(x, level, generator=seed(key)), x


@settings(max_examples=6)
@given(pairs(), st.tuples(*[st.integers(1, 40)] * 4), st.sampled_from([0, 1, -9999]), st.booleans())
def test_a_border_leaves_the_rest_the_same(pair, pads, value, masked):
    (y, x), (left, _, top, _) = pair, pads
    inside = F.pad(torch.ones_like(y), pads) > 0
    plain = wt.select(tv, y, generator=seed())
    framed = wt.select(
        tv, F.pad(y, pads, value=value), mask=inside if masked else None, generator=seed()
    )
    rest = framed.denoised[..., top : top + 96, left : left + 96]
    assert abs(decibels(mse(rest, x), mse(plain.denoised, x))) < TOLERANCE
    if masked or value < 0:
        assert (framed.denoised[~inside] == value).all()
        assert abs(decibels(framed.risk.mse, plain.risk.mse)) < 2 * TOLERANCE
    else:
        noise_var = framed.risk.noise_var / inside.float().mean()
        assert abs(decibels(noise_var, plain.risk.noise_var)) < 2 * TOLERANCE


@settings(max_examples=5)
@given(pairs(), st.integers(1, 30), st.sampled_from([2.5, 1e3, -1e9]))
def test_hot_pixels_leave_the_rest_the_same(pair, count, value):
    y, x = pair
    hot = torch.zeros_like(y, dtype=torch.bool)
    hot.view(-1)[torch.randperm(y.numel(), generator=seed(count))[:count]] = True
    plain, spotted = (wt.select(NET, u, generator=seed()) for u in (y, y.masked_fill(hot, value)))
    errors = [(s.denoised - x)[~hot].square().mean() for s in (spotted, plain)]
    assert abs(decibels(*errors)) < TOLERANCE
    assert abs(decibels(spotted.risk.mse, plain.risk.mse)) < 2 * TOLERANCE
    assert (spotted.denoised[hot] == value).all()
    assert "extreme_pixels" in codes(spotted)


@settings(max_examples=5)
@given(pairs(colour=True), st.integers(0, 2), st.sampled_from([0.01, 0.1, 20, 1000]))
def test_a_gain_on_one_channel_leaves_every_channel_the_same(pair, channel, gain):
    (y, x), gains = pair, torch.ones(3, 1, 1)
    gains[channel] = gain
    plain, scaled = (wt.select(tikhonov, u, generator=seed()) for u in (y, gains * y))
    errors = [(u - x).square().mean((0, 2, 3)) for u in (scaled.denoised / gains, plain.denoised)]
    assert all(abs(decibels(*both)) < TOLERANCE for both in zip(*errors, strict=True))
    assert abs(decibels(scaled.risk.mse, mse(scaled.denoised, gains * x))) < 1
    assert "unequal_channels" in codes(scaled)


@pytest.mark.parametrize("shape", ["disc", "scattered"])
def test_what_lies_under_a_mask_does_not_matter(shape):
    (y, x), line = noisy(128), torch.linspace(-1, 1, 128)
    mask = line.hypot(line[:, None]) < 0.7 if shape == "disc" else torch.rand(128, 128) < 0.9
    plain, holed = (
        wt.estimate(blur, u, mask=mask, generator=seed()) for u in (y, y.where(mask, torch.nan))
    )
    assert torch.equal(plain.bound, holed.bound)
    assert holed.denoised[..., ~mask].isnan().all()
    truth = (plain.denoised - x)[..., mask].square().mean()
    assert abs(decibels(plain.mse, truth)) < 0.7
    assert_close(plain.error_map[..., mask].mean(), plain.mse[0])
    assert wt.compare({"none": lambda u: u, "blur": blur}, y, mask=mask).best == ["blur"]


def test_estimate_judges_the_model_on_the_picture_as_it_is():
    y, x = (F.pad(u, [24] * 4, value=1.0) for u in noisy(96))
    risk = wt.estimate(blur, y, generator=seed())
    assert torch.equal(risk.denoised, blur(y))
    assert abs(decibels(risk.mse, mse(risk.denoised, x))) < 0.5
    assert wt.noise_map(y)[..., :20].max() == 0


@pytest.mark.parametrize(
    "options", [{"local": True}, {"rho": 1.1}, {"sigma": 0.1}, {"gammas": [1]}]
)
def test_a_mask_goes_with_the_other_options(options):
    y, x = noisy(64, count=2)
    mask = torch.ones(2, 64, 64, dtype=torch.bool)
    mask[1, :40] = False
    chosen = wt.select(tikhonov, y.where(mask[:, None], torch.inf), mask=mask, **options)
    truth = (chosen.denoised - x)[1, 0][mask[1]].square().mean()
    assert abs(decibels(chosen.risk.mse[1], truth)) < 1.5


def test_a_mask_on_a_signal_and_on_a_large_image():
    wave = torch.linspace(0, 9, 4000).sin()[None]
    for x, mask in ((wave, torch.arange(4000) > 1500), (picture(448), torch.arange(448) < 100)):
        y = wt.simulate.gaussian(x, 0.1, generator=seed()).where(mask, torch.nan)
        chosen = wt.select(tikhonov, y, mask=mask, generator=seed())
        assert abs(decibels(chosen.risk.mse, (chosen.denoised - x)[..., mask].square().mean())) < 2


def test_a_mosaic_is_denoised_as_its_planes_also_in_a_batch():
    x = torch.cat([mosaic(picture(128, True), (1, 0)), picture(128)])
    y = wt.simulate.gaussian(x, 0.08, generator=seed())
    chosen = wt.select(tv, y, generator=seed())
    assert (mse(chosen.denoised, x) < 0.5 * mse(y, x)).all()
    assert abs(decibels(chosen.risk.mse[0], mse(chosen.denoised, x)[0])) < 1
    assert [[w.code for w in own][:1] for own in chosen.risk.item_warnings] == [["mosaic"], []]


def test_doing_nothing_is_a_candidate():
    page = 1 - lettering()
    assert torch.equal(wt.select(NET, page).denoised, page)
    y = noisy(64, 0.02)[0]
    harmed = wt.select(lambda u, gamma: tikhonov(u, 5 + gamma), y)
    assert torch.equal(harmed.denoised, y)
    assert harmed.risk.mse == harmed.risk.noise_var <= harmed.risk.bound
    assert {"unchanged", "harmful"} <= set(codes(harmed))


def test_stripes_and_rician_bias_are_warned_of():
    x = picture(128)
    striped = wt.simulate.scanner(x, 0.1, correlation=0, stripes=0.4, generator=seed())
    magnitude = wt.simulate.mri(F.pad(x, [24] * 4), 0.06, generator=seed())
    for y, code in ((striped, "stripes"), (striped.mT, "stripes"), (magnitude, "rician")):
        assert code in codes(wt.estimate(blur, y))
    for y in (torch.poisson(20 * x), wt.simulate.clipped(x, 0.1), wt.simulate.gaussian(x, 0.1)):
        assert not {"stripes", "rician"} & set(codes(wt.estimate(blur, y)))


def test_the_metric_takes_tidy_and_untidy_pictures_together():
    y = noisy(64, count=2)[0]
    y[1, 0, 5, 5] = 1e4
    together, apart = WildMetric(), WildMetric()
    together.update(lambda u: u, y)
    for item in y.split(1):
        apart.update(lambda u: u, item)
    assert together.compute()["mse"].item() == pytest.approx(0.01, rel=0.1)
    assert_close(together.compute(), apart.compute())


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (torch.ones(5, 5), "mask has shape"),
        (torch.zeros(32, 32), "no pixel"),
        (torch.rand(32, 32), "cannot weigh"),
        ([[True]], "boolean"),
    ],
)
def test_bad_masks(mask, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        wt.estimate(blur, noisy(32)[0], mask=mask)


def test_channels_last_by_mistake():
    y = noisy(48, colour=True)[0].permute(0, 2, 3, 1)
    for mistake in (y, y[0], y[0] - 0.5):
        with pytest.raises(ValueError, match=r"channels last.*permute"):
            wt.select(tikhonov, mistake)
    with pytest.warns(UserWarning, match="channels last"):  # points in space may be meant
        wt.estimate(torch.tanh, torch.randn(20, 40, 3), sigma=1.0)
