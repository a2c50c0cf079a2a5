"""Noise that is far from Gaussian, and pictures that look like noise."""

import pytest
import torch
from torch.nn import functional as F

import wildtorch as wt
from tests.helpers import blur, codes, decibels, mse, picture, seed
from wildtorch.simulate.laws import blurred

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def median(y):
    return F.pad(y, [1] * 4, "reflect").unfold(2, 3, 1).unfold(3, 3, 1).flatten(4).median(4).values


@pytest.mark.parametrize("model", [blur, median])
@pytest.mark.parametrize(
    "name",
    [
        "impulses",
        "jitter",
        "monte_carlo",
        "salt_and_pepper",
        "speckle",
        "tomography",
        "zero_filled",
    ],
)
def test_the_estimate_holds(name, model):
    x = 0.15 + 0.7 * picture(192)
    y = getattr(wt.simulate, name)(x, 0.1, generator=seed())
    risk = wt.estimate(model, y, generator=seed())
    assert abs(decibels(risk.mse, mse(risk.denoised, x))) < 2
    assert risk.bound > mse(risk.denoised, x)


def net_curtain():
    line = torch.arange(192.0)
    threads = (2.1 * line[:, None] + 0.3 * line).cos().maximum((1.9 * line).cos()).relu()
    return picture(192).lerp(torch.tensor(0.9), 0.3 * threads)


def atoms():
    marks = torch.rand(1, 1, 96, 96, generator=seed()) < 0.02
    return blurred(marks.float(), 0.7) * 3


@pytest.mark.parametrize("scene", [net_curtain, atoms])
@pytest.mark.parametrize("blend", [False, True])
def test_a_sharp_and_nearly_clean_picture_is_not_harmed(scene, blend):
    x = scene()
    y = wt.simulate.gaussian(x, 0.008, generator=seed())
    chosen = wt.select(wt.pretrained(), y, blend=blend, generator=seed())
    assert decibels(mse(chosen.denoised, x), mse(y, x)) < 0.1


def test_a_dark_ground_is_rician_only_under_a_magnitude():
    x = F.pad(picture(128), [24] * 4)
    fluorescence = torch.poisson(40 * x + 3.6, seed()) + torch.randn(x.shape, generator=seed(1))
    slice_in_air = wt.simulate.tomography(x, 0.05, generator=seed())
    for y in (fluorescence, slice_in_air, slice_in_air.clamp(min=0)):
        assert "rician" not in codes(wt.estimate(blur, y))
    assert "rician" in codes(wt.estimate(blur, wt.simulate.mri(x, 0.06, generator=seed())))
