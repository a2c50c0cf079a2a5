"""Every call in the set-ups of GPU training loops, against the same call on the CPU in float32."""

import functools
import json
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import deepinv
import pytest
import torch
from PIL import Image
from torch import nn
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import decibels, picture, seed, shots
from wildtorch.cli.main import main
from wildtorch.integrations import deepinv as for_deepinv
from wildtorch.integrations.torchmetrics import WildMetric

pytestmark = pytest.mark.filterwarnings("ignore:.*edge of the values")


class Setup(NamedTuple):
    autocast: torch.dtype | None = None
    values: torch.dtype = torch.float32  # of the data and the weights, and torch's default
    deterministic: bool = False


SETUPS = {
    "tf32": Setup(),
    "deterministic": Setup(deterministic=True),
    "16-mixed": Setup(torch.float16),
    "bf16-mixed, deterministic": Setup(torch.bfloat16, deterministic=True),
    "16-true": Setup(values=torch.float16),
    "bf16-true": Setup(values=torch.bfloat16),
}
PICTURES = {"grey 64x64": (False, 64, 64), "colour 75x61": (True, 75, 61)}


@contextmanager
def entered(setup):
    with ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        stack.callback(torch.use_deterministic_algorithms, False)
        torch.set_default_dtype(setup.values)
        torch.use_deterministic_algorithms(setup.deterministic)
        if setup.autocast:
            stack.enter_context(torch.autocast("cuda", setup.autocast))
        yield


class Smoother(nn.Module):
    """A residual convolution, which autocast and TF32 round as they do a real network."""

    def __init__(self, channels):
        super().__init__()
        self.conv = nn.Conv2d(channels, channels, 5, padding=2, groups=channels, bias=False)
        taps = torch.tensor([1.0, 4, 6, 4, 1]) / 16
        kernel = -taps.outer(taps)
        kernel[2, 2] += 1
        self.conv.weight = nn.Parameter(kernel.repeat(channels, 1, 1, 1))

    def forward(self, y, gamma=0.5):
        return y - gamma / (gamma + 0.1) * self.conv(y - 0.5)


def _select(net, y, _):
    chosen = wt.select(net, y, generator=seed())
    return chosen.risk.mse, chosen.risk.bound


def _sweep(net, y, _):
    return (wt.sweep(net, y, gammas=[0.1, 0.4], rho=1.3, generator=seed()).bound,)


def _loss(net, y, twin):
    loss = wt.wild_loss(net, y, generator=seed(), twin=twin)
    return loss, torch.autograd.grad(loss, net.conv.weight)[0].float().norm()


def _metric(net, y, _):
    metric = nn.Sequential(WildMetric()).to(y.device, y.dtype)[0]
    for _ in range(2):  # the second time from the cache
        metric.update(net, y)
    return metric.compute()["mse"], metric.compute()["bound"]


def _deepinvs_metric(net, y, _):
    physics = deepinv.physics.Denoising(deepinv.physics.ZeroNoise())
    return (for_deepinv.WildMetric("mse").metric(y=y, physics=physics, model=lambda u, _: net(u)),)


CALLS = {
    "select": _select,
    "estimate": lambda net, y, _: (wt.estimate(net, y, generator=seed()).mse,),
    "sweep": _sweep,
    "loss": lambda net, y, _: _loss(net, y, None),
    "metric": _metric,
    "deepinv's metric": _deepinvs_metric,
    "twin": lambda net, y, twin: (wt.select(net, y, twin=twin).risk.mse,),
    "loss with a twin": _loss,
}


@functools.cache
def frames(name):
    colour, height, width = PICTURES[name]
    return shots(picture(80, colour)[..., :height, :width].repeat(2, 1, 1, 1), "clipped")


@functools.cache
def on_the_cpu(call, name):
    return CALLS[call](Smoother(frames(name)[0].shape[1]), *frames(name))


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.parametrize("call", CALLS)
def test_a_call_agrees_with_the_cpu(cuda, call, name, setup):
    expected, setup = on_the_cpu(call, name), SETUPS[setup]
    y, twin = (x.to(cuda, setup.values) for x in frames(name))
    net = Smoother(y.shape[1]).to(cuda, setup.values)
    with entered(setup):
        found = CALLS[call](net, y, twin)
    for own, other in zip(found, expected, strict=True):
        assert own.is_cuda
        assert own.dtype == torch.float32
        assert_close(own.cpu(), other, rtol=0.03, atol=0)


@pytest.mark.parametrize("setup", ["deterministic", "16-mixed"])
@pytest.mark.parametrize("options", [[], ["--twin", "twin.png"]], ids=["single", "twin"])
def test_the_command_agrees_with_the_cpu(cuda, setup, options, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, y in zip(("noisy.png", "twin.png"), frames("colour 75x61"), strict=True):
        Image.fromarray((255 * y[0]).round().byte().permute(1, 2, 0).numpy()).save(name)

    def psnr(device):
        arguments = ["denoise", "noisy.png", "-o", f"{device}.png", "--json", "--device", device]
        assert main([*arguments, *options]) == 0
        return json.loads(capsys.readouterr().out)["psnr"]

    expected = psnr("cpu")
    with entered(SETUPS[setup]):
        assert psnr("cuda") == pytest.approx(expected, abs=0.1)
    assert decibels((wt.read_image("cuda.png") - wt.read_image("cpu.png")).square().mean(), 1) < -45
