"""A call leaves the model and torch as it found them."""

import contextlib
import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import noisy, seed

CALLS = {
    "estimate": lambda m, y: wt.estimate(m, y, generator=seed()),
    "select": lambda m, y: wt.select(lambda u, g: u + g * m(u), y, gammas=[0.1], generator=seed()),
    "compare": lambda m, y: wt.compare({"m": m}, y, generator=seed()),
    "refit": lambda m, y: wt.refit(m, y, generator=seed()),
    "certify": lambda m, y: wt.certify(m, y, generator=seed()),
}
CONTEXTS = [
    contextlib.nullcontext,
    torch.no_grad,
    torch.inference_mode,
    lambda: torch.autocast("cpu"),
]


class Net(nn.Module):
    def __init__(self, fails_after=None):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, 2, 3, padding=1), nn.BatchNorm2d(2), nn.Dropout(), nn.Conv2d(2, 1, 1)
        )
        self.layers[3].eval()
        self.register_buffer("calls", torch.zeros(()))
        self.fails_after = fails_after

    def forward(self, y):
        self.calls += 1
        if self.fails_after is not None and self.calls > self.fails_after:
            raise RuntimeError("the model broke")
        return self.layers(y)


def state(net):
    return copy.deepcopy(
        {
            "weights": net.state_dict(),
            "modes": [module.training for module in net.modules()],
            "grads": [p.grad for p in net.parameters()],
            "random": torch.get_rng_state(),
            "grad mode": torch.is_grad_enabled(),
        }
    )


@pytest.mark.parametrize("context", CONTEXTS)
@pytest.mark.parametrize("name", CALLS)
def test_nothing_changes(name, context):
    net, y = Net(), noisy(24, count=2)[0]
    net(y).sum().backward()
    with context():
        before = state(net)
        CALLS[name](net, y)
        assert_close(state(net), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", CALLS)
def test_nothing_changes_after_an_exception(name):
    net, y = Net(fails_after=1), noisy(24)[0]
    before = state(net)
    with pytest.raises(RuntimeError, match="the model broke"):
        CALLS[name](net, y)
    assert_close(state(net), before, rtol=0, atol=0)


@pytest.mark.slow
def test_train_mode_compile_and_autocast_give_the_eval_answer():
    net, y = Net(), noisy(96)[0]
    expected = CALLS["estimate"](copy.deepcopy(net).eval(), y).mse
    assert_close(CALLS["estimate"](lambda u: net(u), y).mse, expected)
    assert_close(CALLS["estimate"](torch.compile(net, backend="aot_eager"), y).mse, expected)
    with torch.autocast("cpu"):
        assert_close(CALLS["estimate"](net, y).mse, expected, rtol=0.02, atol=0)
    assert net.training


def test_a_pending_backward_pass_survives():
    net, y = Net(), noisy(24, count=2)[0]
    loss = net(y).square().mean()
    wt.estimate(net, y)
    loss.backward()
    assert net.layers[0].weight.grad.abs().sum() > 0


def test_loading_draws_no_random_number():
    before = torch.get_rng_state()
    wt.pretrained(3)
    wt.load_model("ffdnet")
    assert torch.equal(torch.get_rng_state(), before)
