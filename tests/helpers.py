"""Pictures and small models for the tests."""

import math
import socket

import torch
from skimage import data
from torch.nn import functional as F

import wildtorch as wt

# The noises whose mean is the clean picture at any brightness, and which keep its sharpness.
LAWS = [name for name in wt.simulate.__all__ if name not in ("camera", "mri")]


def seed(value=0):
    return torch.Generator().manual_seed(value)


def picture(side=128, colour=False):
    x = torch.tensor(data.astronaut()).permute(2, 0, 1)[None, :, 20:404, 40:424] / 255
    x = F.interpolate(x, side, mode="area" if side <= 384 else "bicubic").clamp(0, 1)
    return (x if colour else x.mean(1, keepdim=True)).contiguous()


def noisy(side=64, sigma=0.1, colour=False, count=1):
    x = picture(side, colour).repeat(count, 1, 1, 1)
    return wt.simulate.gaussian(x, sigma, generator=seed(1)), x


def mse(a, b):
    return (a - b).square().flatten(1).mean(1)


def decibels(a, b):
    return 10 * math.log10(float(a) / float(b))


def codes(result):
    return [warning.code for warning in result.warnings]


def blur(y):
    return F.avg_pool2d(y, 3, 1, 1, count_include_pad=False)


def mix(y, gamma):
    return y + gamma / (1 + gamma) * (blur(blur(y)) - y)


def regret(model, y, x, gamma):
    errors = [mse(model(y, float(gamma) * 1.12**k), x) for k in range(-9, 10)]
    return decibels(errors[9], min(errors))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
