import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import mse, noisy


def test_training_on_noisy_images_matches_supervision():
    y, x = noisy(64, sigma=0.15, count=4)

    def trained(loss):
        net = nn.Conv2d(1, 1, 3, padding=1, bias=False, padding_mode="reflect")
        nn.init.zeros_(net.weight)
        optimiser = torch.optim.Adam(net.parameters(), 0.03)
        for _ in range(70):
            optimiser.zero_grad()
            loss(lambda u: u + net(u - 0.5)).backward()
            optimiser.step()
        return mse(y + net(y - 0.5), x).mean().item()

    supervised = trained(lambda model: mse(model(y), x).mean())
    assert supervised < 0.4 * 0.15**2
    assert trained(lambda model: wt.wild_loss(model, y)) < 1.1 * supervised


def test_the_gradient_is_that_of_sure():
    gain, y = torch.tensor(0.6, requires_grad=True), torch.randn(3, 400)
    wt.wild_loss(lambda u: gain * u, y, sigma=0.5).backward()
    assert gain.grad.item() == pytest.approx((-0.8 * y.square().mean() + 0.5).item(), rel=1e-3)


def test_dropout_and_batch_norm_advance_as_in_one_call():
    net = nn.Sequential(nn.Conv2d(1, 1, 1), nn.BatchNorm2d(1), nn.Dropout(0.5))
    twin, y = copy.deepcopy(net), noisy(32, count=2)[0]
    loss = wt.wild_loss(net, y)
    loss.backward()
    twin(y)
    assert_close(net.state_dict(), twin.state_dict())
    assert loss < 5  # different masks would add their difference divided by the small step
