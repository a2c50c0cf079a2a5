import pytest
import torch
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import mse, noisy, picture, seed
from wildtorch.noise import image
from wildtorch.noise.blind import describe_noise
from wildtorch.noise.blocks import Basis, from_blocks, to_blocks
from wildtorch.noise.colouring import coloured


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("name", ["gaussian", "student_t", "band", "ramp", "poisson_gaussian"])
def test_independent_noise_energy(name, colour):
    x = picture(256, colour)
    y = getattr(wt.simulate, name)(x, 0.1, generator=seed())
    noise = describe_noise(y)
    assert noise.spectrum is None
    assert noise.total.item() == pytest.approx(mse(y, x).item(), rel=0.04)


@pytest.mark.parametrize("name", wt.simulate.__all__)
def test_generators_have_their_level_and_leave_the_input(name):
    x = torch.full((2, 1, 200, 200), 0.5)
    y = getattr(wt.simulate, name)(x, torch.tensor([0.05, 0.1]), generator=seed())
    assert_close(mse(y, x).sqrt(), torch.tensor([0.05, 0.1]), rtol=0.04, atol=0)
    assert (x == 0.5).all()


def test_the_map_finds_a_band():
    level = wt.noise_map(wt.simulate.band(picture(192), 0.1))
    assert level[..., 72:120].mean() > 5 * level[..., :56].mean()


def test_correlation_is_detected_and_can_be_forced():
    white, x = noisy(128)
    blurred = wt.simulate.correlated(x, 0.1)
    assert describe_noise(blurred).total.item() == pytest.approx(0.01, rel=0.25)
    assert describe_noise(blurred, correlated=False).spectrum is None
    assert describe_noise(white, correlated=True).spectrum is not None


def test_noise_shared_by_the_colours_is_found():
    x = picture(128, colour=True)
    noise = describe_noise(x + 0.1 * torch.randn(1, 1, 128, 128))
    assert noise.total.item() == pytest.approx(0.01, rel=0.15)
    assert noise.spectrum[0, 0].mean() > 10 * noise.spectrum[0, 1:].mean()


def test_coloured_signs_have_unit_variance_and_the_neighbour_correlation():
    noise = wt.simulate.correlated(torch.zeros(1, 1, 256, 256), 1.0)
    spectrum = Basis(noise, 1).energies(to_blocks(noise)).mean((1, 2)) / noise.square().mean()
    signs = coloured(torch.randn_like(noise).sign(), spectrum)
    assert signs.var().item() == pytest.approx(1, abs=0.05)
    assert abs((signs * signs.roll(1, 3)).mean() - (noise * noise.roll(1, 3)).mean()) < 0.07


def test_clipping_leaves_a_bias_but_photon_counts_do_not():
    dark = torch.full((1, 1, 128, 128), 0.04)
    y = wt.simulate.clipped(dark, 0.1)
    assert describe_noise(y).bias.mean().item() == pytest.approx((y - dark).mean().item(), rel=0.2)
    bias = describe_noise(torch.poisson(dark * 25)).bias
    assert bias is None or not bias.any()


def test_ragged_sizes_and_strips_change_nothing(monkeypatch):
    y = noisy(90, colour=True)[0][..., :83]
    assert torch.equal(from_blocks(to_blocks(y), 90, 83), y)
    whole = describe_noise(y)
    monkeypatch.setattr(image, "_STRIP_PIXELS", 2000)
    assert_close(describe_noise(y).variance, whole.variance)


@pytest.mark.parametrize(
    "clean",
    [
        lambda: torch.linspace(0, 20, 4000).sin().sign()[None],
        lambda: (torch.randn(120, 3) @ torch.randn(3, 50))[None],
        lambda: picture(64).expand(1, 6, 64, 64)[:, None],
        lambda: picture(96).expand(1, 5, 96, 96),
    ],
    ids=["signal", "matrix", "volume", "five channels"],
)
def test_other_data(clean):
    y = wt.simulate.gaussian(clean(), 0.2)
    assert wt.noise_map(y).square().mean().item() == pytest.approx(0.04, rel=0.15)
