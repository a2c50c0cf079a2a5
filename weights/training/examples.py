"""Random scenes under noise that is nearly Gaussian, or a scale mixture of such.

The laws are far wider than the defaults of `wildtorch.simulate`, so that the network learns noise
and not a benchmark.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from weights.training.generated import field
from weights.training.pictures import Rng, cut, log_uniform
from weights.training.scenes import Scenes
from wildtorch.simulate.laws import blurred, unit
from wildtorch.simulate.photography import Processing, Sensor, compressed, processed, sensor_noise
from wildtorch.simulate.projection import streaks
from wildtorch.simulate.scanning import filtered, k_space_window, magnitude, trailing

_RICIAN_BIAS = 0.25  # of the variance: a squared bias that a user should hear of


class Law(Enum):
    """Which estimate of the risk a noise allows."""

    INDEPENDENT = auto()  # Stein's identity holds with a variance for each pixel
    CORRELATED = auto()  # it also needs the spectrum
    RICIAN = auto()  # correlated, and dark areas are too bright by much of the noise
    IRREGULAR = auto()  # too far from any Gaussian, so only the plug-in risk holds


class Example(NamedTuple):
    noisy: Tensor
    clean: Tensor
    noise: Tensor  # about the mean of `noisy`
    variance: Tensor  # of each pixel, given its hidden scale
    law: Law = Law.CORRELATED


def at_times_grey(x: Tensor, chance: float, rng: Rng) -> Tensor:
    return x.mean(0, keepdim=True) if rng.random() < chance else x


def rounded(y: Tensor) -> Tensor:
    return (y.clamp(0, 1) * 255).round() / 255


def as_drawn(noisy: Tensor, clean: Tensor, law: Law = Law.CORRELATED) -> Example:
    """Take the variance from the one draw that there is."""
    noise = noisy - clean
    return Example(noisy, clean, noise, blurred(noise.square(), 3.0), law)


def level_map(x: Tensor, rng: Rng, photons: float = 0.25) -> Tensor:
    """Draw a map of standard deviations, with a mean square of 1."""
    side, kind = x.shape[-1], rng.random()
    level = torch.ones_like(x)
    if rng.random() < photons:
        level = (x + log_uniform(rng, 0.003, 0.5)) ** rng.choice([0.5, 0.5, 0.5, 0.5, 1.0])
    elif kind < 0.04:
        level = 0.4 + torch.exp(-(((x - rng.uniform(0, 0.6)) / rng.uniform(0.15, 0.5)) ** 2))
    elif kind < 0.18:
        level = level * torch.exp(rng.uniform(0.1, 0.8) * field(rng, side, 4, side=side))
    elif kind < 0.36:
        inside = field(rng, side, 4, side=side) > 0
        if rng.random() < 0.7:
            start = rng.integers(side * 3 // 4)
            inside = torch.zeros_like(inside)
            inside[:, start : start + rng.integers(side // 5, side * 2 // 3)] = True
        level = level * torch.where(inside, 1.0, log_uniform(rng, 0.04, 0.6))
    if rng.random() < 0.2:
        level = level * torch.exp(0.3 * torch.randn(len(x), 1, 1))
    return level / level.square().mean().sqrt()


def _hidden_scales(like: Tensor, rng: Rng) -> Tensor:
    """Draw the variances of a Gaussian scale mixture: Student-t, Laplace or outliers."""
    kind, shape = rng.random(), tuple(like.shape)
    if kind < 0.65:
        df = log_uniform(rng, 2.7, 10)
        scales = (df - 2) / (2 * rng.standard_gamma(df / 2, shape, dtype=np.float32))
    elif kind < 0.8:
        scales = rng.standard_exponential(shape, dtype=np.float32)
    else:
        rate, ratio = log_uniform(rng, 0.001, 0.1), log_uniform(rng, 6, 100)
        scales = np.where(rng.random(shape) < rate, ratio, 1) / (1 + rate * (ratio - 1))
    return torch.from_numpy(scales).float()


def _clipped(x: Tensor, sigma: Tensor) -> Example:
    noisy = (x + sigma * torch.randn_like(x)).clamp(0, 1)
    low, high = -x / sigma, (1 - x) / sigma
    below, above = torch.special.ndtr(low), torch.special.ndtr(-high)
    at_low, at_high = (torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi) for z in (low, high))
    first = low * below + high * above + at_low - at_high
    second = low**2 * below + high**2 * above + 1 - below - above + low * at_low - high * at_high
    variance = sigma**2 * (second - first**2).clamp(min=0)
    return Example(noisy, x, noisy - x - sigma * first, variance, Law.INDEPENDENT)


def draw_strength(rng: Rng) -> float:
    return (log_uniform(rng, 0.5, 5) if rng.random() < 0.06 else 4 + 66 * rng.random() ** 1.5) / 255


def independent(scenes: Scenes, side: int, rng: Rng) -> Example:
    """Gaussian, heavy-tailed, uniform, clipped or photon noise, at a level that may vary."""
    x = at_times_grey(scenes.draw("any", side, rng, soft=0.12), 0.58, rng)
    strength = draw_strength(rng) if rng.random() < 0.88 else rng.uniform(2, 9) / 255
    kind = rng.random()
    if rng.random() < 0.3:  # the grain of film, or of a clean picture's own camera
        grain = field(rng, rng.uniform(0, 1.2), side=side) * rng.uniform(0.5, 4) / 255
        x = (x + grain).clamp(0, 1)
    sigma = strength * level_map(x, rng, 0.17)
    if kind < 0.15:
        return _clipped(x, sigma)
    if kind < 0.28:
        if rng.random() < 0.3:  # a specimen on a dark ground, which is no Rician floor
            x = x * (field(rng, side / 2, 5, side=side) > 0) + log_uniform(rng, 0.01, 0.2)
        x = x * log_uniform(rng, 0.3, 1) + 0.003
        gain, read = strength**2 / x.mean(), strength * rng.choice([0, rng.uniform(0, 0.6)])
        noise = gain * torch.poisson(x / gain) - x
        if rng.random() < 0.5:  # a photomultiplier's gain varies from photon to photon
            spread = rng.uniform(0.1, 0.5)
            noise = noise + spread * (gain * (x + noise)).clamp(min=0).sqrt() * torch.randn_like(x)
            gain = gain * (1 + spread**2)
        variance = gain * (x + noise / 2).clamp(min=0) + read**2
        noise = noise + read * torch.randn_like(x)
        return Example(x + noise, x, noise, variance, Law.INDEPENDENT)
    variance = sigma.square() * (_hidden_scales(x, rng) if kind < 0.52 else 1)
    shape = (torch.rand_like(x) - 0.5) * math.sqrt(12) if kind > 0.98 else torch.randn_like(x)
    noise = shape * variance.sqrt()
    return Example(x + noise, x, noise, variance, Law.INDEPENDENT)


def nearly_clean(scenes: Scenes, side: int, rng: Rng) -> Example:
    """Sharp detail under weak noise, which the pilot must learn to leave alone."""
    x = at_times_grey(scenes.draw("sharp", side, rng), 0.7, rng)
    sigma = log_uniform(rng, 0.5, 8) / 255 * level_map(x, rng, 0.3)
    noise = sigma * torch.randn_like(x)
    return Example(x + noise, x, noise, sigma.square(), Law.INDEPENDENT)


def atoms(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A field of atoms or beads, as even as speckle but for the white noise that lies on it."""
    chance = log_uniform(rng, 0.005, 0.4) * torch.ones(1, side, side)
    if rng.random() < 0.3:
        chance = chance * (field(rng, side / 3, 4, side=side) > -rng.random())
    x = torch.poisson(chance) * (rng.uniform(0, 1) * torch.randn_like(chance)).exp()
    x = blurred(x, log_uniform(rng, 0.6, 2))
    sigma = (x.std() + 1e-3) * log_uniform(rng, 0.02, 0.5) * level_map(x, rng, 0.2)
    noise = sigma * torch.randn_like(x)
    return Example(x + noise, x, noise, sigma.square(), Law.INDEPENDENT)


def _stars(side: int, rng: Rng) -> Tensor:
    """Image points of very unequal brightness, through optics that may be sharper than a pixel."""
    count, x = int(log_uniform(rng, 2, side**2 / 150)), torch.zeros(1, 2 * side, 2 * side)
    rows, columns = torch.from_numpy(rng.integers(2 * side, size=(2, count)))
    x[0, rows, columns] = torch.rand(count) ** rng.uniform(1, 6)
    x = blurred(x, log_uniform(rng, 0.8, 6))
    return F.avg_pool2d(x + rng.uniform(0, 0.3) * blurred(x, rng.uniform(2, 6)), 2)


def bright_on_dark(scenes: Scenes, side: int, rng: Rng) -> Example:
    """Stars or a few stained cells, up to thousands of times above the noise of their ground."""
    if rng.random() < 0.55:
        x = _stars(side, rng)
    else:
        x = scenes.draw("microscope", side, rng, soft=0.4).mean(0, keepdim=True)
        x = blurred(x ** rng.uniform(1, 4) * (field(rng, side / 4, 4, side=side) > rng.random()), 1)
    ground = log_uniform(rng, 1, 200) * torch.exp(0.3 * rng.random() * field(rng, 30, 4, side=side))
    x = ground + x / (x.max() + 1e-9) * ground.mean().sqrt() * log_uniform(rng, 15, 5000)
    read = log_uniform(rng, 0.2, 6)
    noise = torch.poisson(x) - x + read * torch.randn_like(x)
    return Example(x + noise, x, noise, x + read**2, Law.INDEPENDENT)


def _sensor(rng: Rng, crisp: float) -> Sensor:
    return Sensor(
        gains=(rng.uniform(1.2, 2.6), 1.0, rng.uniform(1.2, 2.8)),
        saturation=rng.uniform(1.0, 2.5),
        read=log_uniform(rng, 0.001, 0.3),
        crispness=rng.uniform(0.4, 1.1) * (rng.random() < crisp),
        gamma=rng.uniform(1.0, 2.4),
    )


def _cored(x: Tensor, faint: float) -> Tensor:
    """Wipe out detail below about `faint`, which noise reduction takes along with the noise."""
    out = torch.zeros_like(x)
    for width in (0.9, 1.8, 3.6):
        coarser = blurred(x, width)
        band = x - coarser
        strength = blurred(band.square().mean(0, keepdim=True), width) * (width / faint) ** 2
        out, x = out + band * (1 - 1 / (1 + strength.square())), coarser
    return out + x


def _at_edges(x: Tensor, rng: Rng) -> Tensor:
    """Map how much more noise is left at edges, where a camera smooths least and guesses most."""
    detail = blurred((x - blurred(x, 1.5)).square().mean(0, keepdim=True), 1.2).sqrt()
    return 1 + rng.uniform(0, 2.5) * detail / (detail + log_uniform(rng, 0.005, 0.05))


def _in_camera(x: Tensor, noise: Tensor, rng: Rng) -> Example:
    """Reduce the noise, sharpen and compress, with the JPEG's blocks on our grid or off it."""
    processing = Processing(
        kept=log_uniform(rng, 0.05, 0.9),
        recovery=rng.uniform(0.3, 1),
        threshold=log_uniform(rng, 1.3, 6),
        chroma_width=log_uniform(rng, 1, 9),
        chroma_kept=log_uniform(rng, 0.005, 0.3),
        chroma_spared=rng.uniform(0, 0.7),
        sharpening=rng.uniform(0, 1.5),
    )
    noise = processed(noise[None], x[None], processing)
    grey = noise.mean(1, keepdim=True)
    noise = unit(grey.lerp(noise, log_uniform(rng, 0.5, 2)))[0]
    if rng.random() < 0.4:  # blotches too coarse for any noise reduction
        size = log_uniform(rng, 6, 40)
        blotches = [field(rng, size, 3, side=x.shape[-1]) for _ in range(3)]
        noise = noise + rng.uniform(0, 0.4) * torch.cat(blotches)
    level = (log_uniform(rng, 2, 11) if rng.random() < 0.85 else rng.uniform(9, 35)) / 255
    if rng.random() < 0.7:
        x = _cored(x, min(level, 0.03) * rng.uniform(0.2, 1.0))
    if rng.random() < 0.5:
        noise = unit((noise * _at_edges(x, rng))[None])[0]
    grey = x.mean(0, keepdim=True)
    x = grey + blurred(x - grey, rng.uniform(0.8, 1.6))
    x = (x + rng.uniform(0, 0.8) * (grey - blurred(grey, 1.2))).clamp(0, 1)
    y = x + level * noise
    if rng.random() < 0.15:
        return as_drawn(rounded(y), x)
    top, left = (int(shift) for shift in rng.integers(16, size=2) * (rng.random() < 0.4))
    pair = F.pad(torch.stack([y, x]), (left, 0, top, 0), mode="reflect")
    if rng.random() < 0.4:  # saved again by a program
        pair = compressed(pair, int(rng.integers(68, 86)), "4:2:0")
    else:
        subsampling = rng.choice(["4:4:4", "4:2:2", "4:2:2", "4:2:0"])
        pair = compressed(pair, int(rng.integers(86, 100)), subsampling)
    # What compression does to the picture itself is an error to some users, and not to others.
    y, stored = pair[..., top:, left:]
    return as_drawn(y, stored if rng.random() < 0.6 else x)


def _exposed(x: Tensor, rng: Rng) -> Tensor:
    """Make a scene as vivid or harsh as cameras do, or as dim and plain as rooms are."""
    if rng.random() < 0.3:
        x = x.mean(0, keepdim=True).lerp(x, rng.uniform(1.5, 4)).clamp(0.01, 1)
    if rng.random() < 0.3:
        x = torch.sigmoid(rng.uniform(5, 12) * (x - x.mean() - rng.uniform(-0.05, 0.15)))
    average = x.mean((1, 2), keepdim=True)
    x = average.lerp(x, log_uniform(rng, 0.15, 1)) if rng.random() < 0.35 else x
    return x * log_uniform(rng, 0.12, 1) if rng.random() < 0.5 else x


def camera(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A developed raw file, or a camera's own JPEG."""
    x = _exposed(scenes.draw("camera", side, rng, soft=0.92), rng)
    x = blurred(x, rng.uniform(0.4, 1))
    if rng.random() < 0.2:  # out of focus
        x = blurred(x, log_uniform(rng, 1.5, 6))
    sigma = torch.tensor(log_uniform(rng, 2.5, 35) / 255)
    noise = sensor_noise(x[None], sigma, _sensor(rng, 0.85), None)[0]
    if rng.random() < 0.4:  # a tone curve with contrast raises the noise of the middle tones
        noise = noise * (0.3 + torch.exp(-(((x - rng.uniform(0.2, 0.7)) / 0.3) ** 2)))
    if rng.random() < 0.68:
        y, x, *_ = _in_camera(x, noise, rng)
    else:
        if rng.random() < 0.6:  # demosaicking that adapts to edges leaves smoother colour noise
            grey = noise.mean(0, keepdim=True)
            noise = blurred(grey, rng.uniform(0.2, 0.6)) + blurred(
                noise - grey, rng.uniform(0.4, 1.1)
            )
        y = rounded(x + noise)
    if rng.random() < 0.1:
        y, x = y.mean(0, keepdim=True), x.mean(0, keepdim=True)
    return as_drawn(y, x)


def phone(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A real pair, at times with a camera's processing on top."""
    y, x = cut(scenes.phone_pairs, side, rng).split(3)
    if rng.random() < 0.15:
        return _in_camera(x, y - x, rng)
    if rng.random() < 0.3:
        y, x = y.flip(0), x.flip(0)
    if rng.random() < 0.08:
        y, x = y.mean(0, keepdim=True), x.mean(0, keepdim=True)
    return as_drawn(y, x)


def _small_kernel(side: int, rng: Rng) -> Tensor:
    """Draw the response of a symmetric kernel of up to 5x5 positive taps."""
    wave = (2 * math.pi * torch.fft.fftfreq(side)).cos()
    down, across = wave[:, None], wave
    response = (
        rng.uniform(0.2, 1)
        + 2 * rng.uniform(0.2, 1) * (down + across)
        + 4 * rng.random() ** 2 * down * across
    )
    return response * (1 + (rng.random() < 0.5) * rng.uniform(0, 0.5) * (down + across))


def microscope_camera(scenes: Scenes, side: int, rng: Rng) -> Example:
    """One stain, seen through a colour camera's mosaic or a camera's smoothing."""
    x = scenes.draw("microscope", side, rng, soft=0.6).mean(0, keepdim=True)
    x = 0.15 * rng.random() ** 2 + blurred(x, log_uniform(rng, 0.4, 3)) * log_uniform(rng, 0.1, 0.9)
    sensor = Sensor(
        (1, 1, 1), rng.uniform(1, 1.5), log_uniform(rng, 0.01, 1), 0.5 * rng.random() ** 4, 1
    )
    noise = sensor_noise(x.expand(1, 3, -1, -1), torch.tensor(0.01), sensor, None)[0]
    noise = (noise * torch.from_numpy(rng.dirichlet([0.3] * 3)).float().view(3, 1, 1)).sum(0)
    if rng.random() < 0.5:
        noise = (x[0] + log_uniform(rng, 0.01, 1)).sqrt() * torch.randn_like(x[0])
        noise = filtered(noise, _small_kernel(side, rng))
    y = x + unit(noise[None]) * log_uniform(rng, 3, 30) / 255
    return as_drawn(rounded(y) if rng.random() < 0.7 else y, x)


def scanner(scenes: Scenes, side: int, rng: Rng) -> Example:
    """Noise that trails along rows, offsets whole rows, or both."""
    x = at_times_grey(
        scenes.draw(rng.choice(["microscope", "any"]), side, rng, soft=0.3), 0.75, rng
    )
    variance = (draw_strength(rng) * level_map(x, rng, 0.5)).square()
    noise = variance.sqrt() * torch.randn_like(x)
    if rng.random() < 0.3:
        gain = variance.mean() / (x.mean() + 0.01)
        noise, variance = gain * torch.poisson((x + 0.01) / gain) - x - 0.01, gain * (x + 0.01)
    striped = rng.random() < 0.45
    if not striped or rng.random() < 0.6:
        noise = filtered(noise, trailing(x, log_uniform(rng, 0.08, 0.7)))
    if striped:
        share = log_uniform(rng, 0.02, 0.6) * variance.mean()
        noise = noise + share.sqrt() * torch.randn(rng.choice([1, len(x)]), side, 1)
        variance = variance + share
    return Example(x + noise, x, noise, variance)


def _along_the_scan(side: int, rng: Rng) -> Tensor:
    """Draw a process in the time of a raster scan, which may wander, tremble or jump."""
    memory = side * log_uniform(rng, 0.05, 4)
    frequency = torch.fft.rfftfreq(2 * side * side)  # a row's flyback takes as long as the row
    response = (1 + (2 * math.pi * memory * frequency) ** 2) ** -rng.uniform(0.5, 1.5)
    process = torch.fft.irfft(torch.fft.rfft(torch.randn(2 * side * side)) * response)
    process = process.view(side, 2 * side)[:, :side] / process.std()
    return process.sign() if rng.random() < 0.15 else process


def jitter(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A scan whose probe is off its place, along the rows and across, and whose gain flickers."""
    x = scenes.draw("electrons", side, rng, soft=0.7).mean(0, keepdim=True)
    x = x.max() - x if rng.random() < 0.3 else x
    x, reach = x / (x.max() + 0.05), log_uniform(rng, 0.15, 2.5)
    grid = torch.stack(torch.meshgrid(*[torch.arange(float(side))] * 2, indexing="xy"), 2)
    grid[..., 0] += reach * _along_the_scan(side, rng)
    grid[..., 1] += reach * rng.choice([0, rng.uniform(0.3, 1.3)]) * _along_the_scan(side, rng)
    grid = (2 * grid[None] + 1) / side - 1
    moved = F.grid_sample(x[None], grid, "bicubic", "reflection", align_corners=False)[0]
    moved = moved * (1 + 0.06 * rng.random() ** 3 * _along_the_scan(side, rng))
    noise = filtered(torch.randn_like(x), trailing(x, 0.7 * rng.random() ** 2))
    return as_drawn(moved + draw_strength(rng) * level_map(x, rng, 0.6) * noise, x)


def tomography(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A slice by filtered back-projection, at times with a few very dense parts."""
    x = scenes.draw("scanner", side, rng, soft=0.5).mean(0, keepdim=True)
    x = blurred(x, rng.uniform(0.3, 1.2))
    density = x * torch.exp(rng.uniform(0, 1.5) * field(rng, side / 2, 5, side=side))
    views, absorption = int(side * rng.uniform(0.5, 1.2)), log_uniform(rng, 1, 9)
    if rng.random() < 0.4:  # a body in air, which has the same noise or is cut off at zero
        x = (x + rng.uniform(0, 0.6)) * blurred(
            (field(rng, side / 2, 5, side=side) > -0.3) * 1.0, 1
        )
    noise = blurred(streaks(density, views, absorption, rng.random(), None), rng.uniform(0.1, 1.1))
    y = x + log_uniform(rng, 2, 45) / 255 * unit(noise)
    return as_drawn(y.clamp(min=0) if rng.random() < 0.25 else y, x)


def mri(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A magnitude image. Its truth is the mean of many scans, which keeps the Rician bias."""
    x = at_times_grey(scenes.draw("scanner", side, rng, soft=0.35), 0.94, rng)
    if rng.random() < 0.65:  # a body, at times with a bright skin, in empty space
        depth = field(rng, side / 2, 5, side=side) + rng.uniform(-0.5, 0.8)
        skin = rng.uniform(0, 1) * torch.exp(-((depth / rng.uniform(0.05, 0.3)) ** 2))
        x = blurred((x + rng.uniform(0, 0.3) + skin) * (depth > 0), 0.6)
    kept = [1.0 if rng.random() < whole else rng.uniform(0.55, 0.92) for whole in (0.65, 0.25)]
    if rng.random() < 0.3:  # zeros all around k-space
        kept = [rng.uniform(0.35, 0.75)] * 2
    taper = 0.5 * rng.random() ** 3 + 0.1 * (min(kept) == 1)
    window = k_space_window(x, (kept[0], kept[1]), taper, one_sided=rng.random() < 0.15)
    x = torch.fft.ifft2(torch.fft.fft2(x) * window).real.abs()
    level = torch.exp(rng.uniform(0, 0.25) * field(rng, side, 4, side=side))
    level = level * log_uniform(rng, 4, 35) / 255
    coils = int(rng.choice([1, 1, 2, 4, 4, 8]))
    # The variance of a noncentral chi law, to second order; its mean follows from the mean square.
    power = x.square() + 2 * coils * level.square()
    variance = level.square() * (x.square() + (coils - 0.14) * level.square()) / power
    y, expected = magnitude(x, level, window, coils, None), (power - variance).sqrt()
    is_biased = (expected - x).square().mean() > _RICIAN_BIAS * variance.mean()
    return Example(y, expected, y - expected, variance, Law.RICIAN if is_biased else Law.CORRELATED)


def resampled(scenes: Scenes, side: int, rng: Rng) -> Example:
    """Noise that was blurred, binned, mottled or shared among the colours."""
    kind = rng.random()
    x = at_times_grey(scenes.draw("any", side, rng, soft=0.2), 0.5 * (kind < 0.72), rng)
    noise = torch.randn(len(x), side + 16, side + 16)
    if kind < 0.1:
        size = log_uniform(rng, 2, 24)
        mottle = torch.cat([field(rng, size, rng.uniform(1, 4), side=side + 16) for _ in x])
        noise = blurred(noise, rng.uniform(0.2, 0.8)) + log_uniform(rng, 0.15, 0.8) * mottle
    elif kind < 0.62:
        noise = blurred(noise, log_uniform(rng, 0.4, 2.6)) + 0.05 * (rng.random() < 0.15) * noise
    elif kind < 0.72:
        noise = F.avg_pool2d(noise, int(rng.integers(2, 5)), 1)
    if kind >= 0.72 or rng.random() < 0.15:
        noise = noise.mean(0, keepdim=True).lerp(noise, 0.7 * rng.random() ** 3)
    sigma = draw_strength(rng) * level_map(x, rng, 0.15)
    noise = sigma * unit(noise[None, :, 6 : 6 + side, 6 : 6 + side])[0]
    return Example(x + noise, x, noise, sigma.square())
