"""Random scenes under random noise laws, to train the noise network.

The laws are far wider than `wildtorch.simulate`'s, so that the network learns noise and not a
benchmark. No real noisy picture is used.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from training import sample_crop

from wildtorch.noise.blocks import Basis, from_blocks, to_blocks

Rng = np.random.Generator


class Example(NamedTuple):
    noisy: Tensor
    noise: Tensor  # about the mean of `noisy`
    variance: Tensor  # of each pixel, given its hidden scale


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def frequencies(side: int) -> tuple[Tensor, Tensor]:
    return 2 * math.pi * torch.fft.fftfreq(side)[:, None], 2 * math.pi * torch.fft.rfftfreq(side)


def filtered(x: Tensor, response: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * response, x.shape[-2:])


def smooth_field(side: int, rng: Rng, most: int = 6) -> Tensor:
    knots = torch.randn(1, 1, *rng.integers(2, most + 1, 2))
    return F.interpolate(knots, (side, side), mode="bicubic", align_corners=True)[0]


def blurred(x: Tensor, width: float) -> Tensor:
    taps = torch.exp(-0.5 * (torch.arange(-6, 7) / width) ** 2)
    side = x.shape[-1]
    index = (torch.arange(side)[:, None] + torch.arange(-6, 7)).clamp(0, side - 1)
    matrix = torch.zeros(side, side).scatter_add_(1, index, (taps / taps.sum()).expand(side, -1))
    return matrix @ x @ matrix.T


def scene(pictures: list[Tensor], side: int, soft: float, rng: Rng) -> Tensor:
    """Cut a photograph; at times make it soft, grainy, flat, a cartoon or a dark field."""
    x = sample_crop(pictures, side, rng)
    if rng.random() < 0.1:
        x = x * (smooth_field(side, rng, 10) - 0.3).clamp(0, 1) * x.sqrt() + 0.02
    if rng.random() < soft:
        x = blurred(x, log_uniform(rng, 0.4, 2.5))
    elif rng.random() < 0.15:
        x = x + rng.uniform(0, 1) * (x - blurred(x, 1.0))
    elif rng.random() < 0.05:
        x = (blurred(x, 2.5) * 5).round() / 5
    if rng.random() < 0.4 * (1 - soft):
        x = x + rng.uniform(0.5, 4) / 255 * torch.randn(1, side, side)
    if rng.random() < 0.04:
        x = x.mean() + rng.uniform(0, 0.2) * smooth_field(side, rng).expand_as(x)
    return x.clamp(0, 1)


def noise_level(x: Tensor, rng: Rng) -> Tensor:
    """Draw a map of standard deviations, with a mean square of 1."""
    side, kind = x.shape[-1], rng.random()
    level = torch.ones_like(x)
    if kind < 0.25:
        level = (x + log_uniform(rng, 0.003, 0.5)) ** rng.choice([0.5, 0.5, 0.5, 1.0])
    elif kind < 0.33:
        level = 0.4 + torch.exp(-(((x - rng.uniform(0, 0.6)) / rng.uniform(0.15, 0.5)) ** 2))
    elif kind < 0.45:
        level = level * torch.exp(rng.uniform(0.1, 0.8) * smooth_field(side, rng))
    elif kind < 0.6:
        inside = smooth_field(side, rng, 3) > 0
        if rng.random() < 0.7:
            start = rng.integers(side * 3 // 4)
            inside = torch.zeros_like(inside)
            inside[:, start : start + rng.integers(side // 6, side // 2)] = True
            inside = inside.transpose(1, 2) if rng.random() < 0.5 else inside
        level = level * torch.where(inside, 1.0, log_uniform(rng, 0.04, 0.6))
    if rng.random() < 0.25:
        level = level * torch.exp(0.25 * torch.randn(len(x), 1, 1))
    return level / level.square().mean().sqrt()


def hidden_scales(like: Tensor, rng: Rng) -> Tensor:
    """Draw the variances of a Gaussian scale mixture: Student-t, Laplace or outliers."""
    kind, shape = rng.random(), tuple(like.shape)
    if kind < 0.65:
        df = log_uniform(rng, 2.7, 10)
        scales = (df - 2) / (2 * rng.standard_gamma(df / 2, shape, dtype=np.float32))
    elif kind < 0.8:
        scales = rng.standard_exponential(shape, dtype=np.float32)
    else:
        rate, ratio = log_uniform(rng, 0.003, 0.1), log_uniform(rng, 6, 60)
        scales = np.where(rng.random(shape) < rate, ratio, 1) / (1 + rate * (ratio - 1))
    return torch.from_numpy(scales).float()


def response(side: int, channels: int, kind: str, rng: Rng) -> Tensor:
    """Draw the filter that colours the brightness and chroma planes, of unit gain on average."""
    fy, fx = frequencies(side)
    if rng.random() < 0.3:
        fy, fx = fx, fy
    if kind == "scan":
        along, across = log_uniform(rng, 0.06, 0.7), rng.choice([0, rng.uniform(0, 0.15)])
        power = 1 / (1 + along**2 - 2 * along * fx.cos()) * (1 + 2 * across * fy.cos())
    elif kind == "box":
        taps = int(rng.integers(2, 5))
        waves = [torch.exp(1j * (fx * i + fy * j)) for i, j in np.ndindex(taps, taps)]
        power = torch.stack(waves).sum(0).abs() ** 2
    elif kind == "blur":
        stretch = 1.0 if rng.random() < 0.7 else log_uniform(rng, 0.4, 2)
        offsets = torch.arange(-8.0, 9.0)
        width = log_uniform(rng, 0.35, 2.0)
        power = torch.ones(1)
        for f, w in ((fx, width), (fy, width * stretch)):
            power = (
                power * ((f[..., None] * offsets).cos() @ torch.exp(-0.5 * (offsets / w) ** 2)) ** 2
            )
        power = power / power.mean() + (rng.random() < 0.2) * log_uniform(rng, 0.003, 0.3)
    elif kind == "camera":
        radius = fx**2 + fy**2 * rng.uniform(0.8, 1.25)
        fine = torch.exp(-radius * rng.uniform(0.35, 1.0) ** 2) * (
            1 + rng.uniform(0, 1) ** 3 * radius
        )
        planes = [fine / (1 + radius * rng.uniform(0, 2.5) ** 2) ** rng.uniform(0.2, 1)]
        width, decay = log_uniform(rng, 0.8, 4), rng.uniform(0.7, 2)
        planes += [fine / (1 + radius * width**2) ** decay] * (channels - 1)
        power = torch.stack([p / p.mean() + log_uniform(rng, 1e-3, 2e-2) for p in planes])
    else:
        power = torch.ones_like(fx + fy)
    power = power.expand(channels, -1, -1).clone()
    if kind in ("camera", "shared") or rng.random() < 0.1:
        chroma = log_uniform(rng, 0.08, 0.9) if kind != "shared" else rng.uniform(0.03, 0.85) ** 2
        power[1:] *= chroma * torch.exp(0.2 * torch.randn(channels - 1, 1, 1))
    return (power / power.mean()).sqrt()


def edge_adaptive(noise: Tensor, x: Tensor, sigma: float, rng: Rng) -> Tensor:
    """Imitate a camera's own noise reduction, which spares edges and texture."""
    grey = x.mean(0, keepdim=True)
    detail = blurred((grey - blurred(grey, 1.5)).abs(), rng.uniform(1, 4))
    edge = detail / (detail + sigma * log_uniform(rng, 0.2, 2))
    coarse = blurred(noise, rng.uniform(0.7, 1.8))
    fine = (noise - coarse) * (rng.uniform(0.4, 1) + rng.uniform(0.5, 2.5) * edge)
    return coarse * (1 + rng.uniform(0, 1) * edge) + fine


def compressed(y: Tensor, step: float, basis: Basis, rng: Rng) -> Tensor:
    """Quantise block spectra as JPEG does, on our grid of blocks or off it."""
    shift = tuple(int(s) for s in rng.integers(8, size=2) * (rng.random() < 0.6))
    index = torch.arange(8)
    steps = step * (1 + 0.5 * (index[:, None] + index)).flatten()
    spectra = basis.analyse(to_blocks(y.roll(shift, (1, 2))[None]))
    image = from_blocks(basis.synthesise((spectra / steps).round() * steps), *y.shape[1:])
    return image[0].roll((-shift[0], -shift[1]), (1, 2))


def clipped(x: Tensor, sigma: Tensor) -> Example:
    noisy = (x + sigma * torch.randn_like(x)).clamp(0, 1)
    low, high = -x / sigma, (1 - x) / sigma
    below, above = torch.special.ndtr(low), torch.special.ndtr(-high)
    at_low, at_high = (torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi) for z in (low, high))
    first = low * below + high * above + at_low - at_high
    second = low**2 * below + high**2 * above + 1 - below - above + low * at_low - high * at_high
    return Example(noisy, noisy - x - sigma * first, sigma**2 * (second - first**2))


def draw(pictures: list[Tensor], side: int, correlated: bool, basis: Basis, rng: Rng) -> Example:
    """Draw one noisy picture with what is true of its noise."""
    channels = len(pictures[0])
    kinds = ["scan", "box", "blur", "blur", "camera", "camera", "camera"]
    kind = rng.choice([*kinds, "shared" if channels == 3 else "scan"]) if correlated else "white"
    x = scene(pictures, side, {"camera": 0.7, "scan": 0.6}.get(kind, 0.2), rng)
    strength = log_uniform(rng, 2, 20) if kind == "camera" else 3 + 67 * rng.random() ** 1.3
    sigma = strength / 255 * noise_level(x, rng)
    if not correlated and rng.random() < 0.17:
        return clipped(x, sigma)
    if not correlated and rng.random() < 0.12:
        gain = (strength / 255) ** 2 / (x.mean() + 0.01)
        noise = gain * torch.poisson((x + 0.01) / gain) - x - 0.01
        return Example(x + noise, noise, gain * (x + 0.01 + noise / 2))
    variance = sigma.square()
    if kind in ("white", "scan") and rng.random() < 0.35:
        variance = variance * hidden_scales(x, rng)
    noise = torch.randn_like(x)
    if kind == "white" and rng.random() < 0.03:
        noise = (torch.rand_like(x) - 0.5) * math.sqrt(12)
    if kind == "scan":
        noise = filtered(noise * variance.sqrt(), response(side, 1, kind, rng))
    elif correlated:
        noise = filtered(noise, response(side, channels, kind, rng))
        noise = torch.einsum("pc,phw->chw", basis.opponent, noise) * variance.sqrt()
    else:
        noise = noise * variance.sqrt()
    if kind == "camera" and rng.random() < 0.65:
        twin = edge_adaptive(
            torch.cat([noise, sigma * (noise / sigma).flip(1, 2)]), x, strength / 255, rng
        )
        noise, variance = (
            twin[:channels],
            blurred(twin[channels:].square(), 2.0),
        )  # from a second draw
    if kind == "camera" and rng.random() < 0.5:
        noise = compressed(x + noise, log_uniform(rng, 0.05, 0.6) * strength / 255, basis, rng) - x
    if kind == "camera" or (correlated and rng.random() < 0.2):
        noise = ((x + noise).clamp(0, 1) * 255).round() / 255 - x
    if correlated and kind != "scan":
        variance = variance * noise.square().mean() / variance.mean()
    return Example(x + noise, noise, variance)
