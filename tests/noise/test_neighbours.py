"""The slices of a volume limit its noise, unless that is correlated between them."""

import pytest
import torch
from torch.nn import functional as F

import wildtorch as wt
from tests.helpers import codes, decibels, mse, picture, seed
from wildtorch.noise.neighbours import Neighbours

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def autoregressive(correlation, depth=12, side=64):
    fresh = torch.randn(depth, 1, 1, side, side, generator=seed(3))
    slices = [fresh[0]]
    for own in fresh[1:]:
        slices.append(correlation * slices[-1] + (1 - correlation**2) ** 0.5 * own)
    return torch.stack(slices, 2)


def cube(y):
    return F.avg_pool3d(y, 3, 1, 1, count_include_pad=False)


@pytest.mark.parametrize("correlation", [0, 0.3, 0.7])
def test_the_limit_is_the_variance_of_an_autoregressive_noise(correlation):
    noise = autoregressive(correlation)
    assert Neighbours.of_volume(noise).limit.item() == pytest.approx(1, rel=0.1)
    assert Neighbours.of_page(noise[:, :, :5], 2).limit.item() == pytest.approx(1, rel=0.2)
    assert Neighbours.of_mixture(noise).limit > 0.9 * noise.sum(2).square().mean() / 12


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_noise_that_is_correlated_between_slices_is_named_and_counted(correlation):
    x = picture(64).unsqueeze(2).expand(-1, -1, 12, -1, -1)
    risk = wt.estimate(cube, x + 0.15 * autoregressive(correlation), generator=seed())
    assert abs(decibels(risk.mse, mse(risk.denoised, x))) < 1
    assert ("correlated_slices" in codes(risk)) == (correlation > 0)
    assert "shared_detail" not in codes(risk)


def test_detail_that_the_slices_share_is_not_removed():
    x = 0.1 * torch.randn(1, 1, 1, 64, 64, generator=seed()).expand(-1, -1, 12, -1, -1)
    y = x + 0.02 * autoregressive(0)
    chosen = wt.select(wt.denoisers.tv, y, generator=seed())
    assert codes(chosen)[0] == "shared_detail"
    assert mse(chosen.denoised, x) < mse(y, x)
    assert abs(decibels(chosen.risk.mse, mse(chosen.denoised, x))) < 1
