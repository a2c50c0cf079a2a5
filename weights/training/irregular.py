"""Random scenes under noise that is far from Gaussian: skewed, sparse, or with a bias."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from weights.training.examples import (
    Example,
    Law,
    as_drawn,
    at_times_grey,
    draw_strength,
    level_map,
    rounded,
)
from weights.training.generated import field
from weights.training.pictures import Rng, log_uniform
from weights.training.scenes import Scenes
from wildtorch.simulate.codec import decoded
from wildtorch.simulate.coherent import amplitude_speckle, log_speckle
from wildtorch.simulate.laws import blurred, unit
from wildtorch.simulate.photography import compressed
from wildtorch.simulate.scanning import filtered, k_space_window

_MANY_LOOKS, _MANY_COUNTS = 12, 2  # from here on, white noise is near enough to Gaussian


def _grains(like: Tensor, rng: Rng) -> Tensor:
    """Draw a Gaussian field whose grains are longer along one axis."""
    down, across = torch.fft.fftfreq(like.shape[-2])[:, None], torch.fft.fftfreq(like.shape[-1])
    width = log_uniform(rng, 0.25, 1.5)
    stretched = width * (1 if rng.random() < 0.4 else log_uniform(rng, 0.3, 3))
    response = torch.exp(-20 * ((width * down) ** 2 + (stretched * across) ** 2))
    return filtered(torch.randn_like(like), response + 0.1 * rng.random() ** 3)


def speckle(scenes: Scenes, side: int, rng: Rng) -> Example:
    """Intensity, amplitude or decibels; the truth is the mean of many shots."""
    x = scenes.draw("echo", side, rng, soft=0.4).mean(0, keepdim=True)
    looks = torch.tensor([1.0 if rng.random() < 0.4 else log_uniform(rng, 1, 40)])
    form, kind = rng.random(), rng.random()
    white = kind < 0.35
    drawn = torch.randn_like(x) if white else _grains(x, rng)
    if kind > 0.75:  # one look of a field of limited bandwidth, which has dark seams
        kept = rng.uniform(0.3, 0.95, 2) if rng.random() < 0.5 else [rng.uniform(0.5, 0.95)] * 2
        window = k_space_window(x, (kept[0], kept[1]), rng.random())
        power = filtered(torch.randn(2, *x.shape), window).square().mean(0)
        drawn, looks = torch.special.ndtri((-power).exp().clamp(1e-7, 1 - 1e-7)).neg(), looks**0
    regular = Law.INDEPENDENT if white else Law.CORRELATED
    law = regular if looks > _MANY_LOOKS else Law.IRREGULAR
    if form < 0.4:
        logs = log_speckle(drawn, looks) - (looks.digamma() - looks.log())
        noise = logs * log_uniform(rng, 0.05, 0.22) * level_map(x, rng, 0.3).sqrt()
        x = x * rng.uniform(0.5, 1) + rng.uniform(0, 0.3)
        if rng.random() < 0.5:  # a display cuts off the faintest echoes
            others = noise.flatten()[torch.randint(noise.numel(), (24, 1, 1, 1))]
            others = others - others.mean()
            return as_drawn(rounded(x + noise), (x + others).clamp(0, 1).mean(0), law)
        return as_drawn(x + noise, x, law)
    if form < 0.52:  # the scene is in decibels, so that dark ground borders on bright
        x = torch.exp(rng.uniform(2, 6) * (x - x.max()) / (x.max() - x.min() + 0.05))
    else:
        x = (x + log_uniform(rng, 0.005, 0.3)) ** rng.uniform(1, 2.5 if form < 0.65 else 1.5)
    if form < 0.65:
        y = x * log_speckle(drawn, looks).exp()
        return Example(y, x, y - x, x * (x if law is Law.IRREGULAR else y) / looks, law)
    y = x * amplitude_speckle(drawn, looks)
    return Example(y, x, y - x, x.square() * (y / x - 1).square().mean(), law)


def _patches(side: int, rng: Rng, share: float) -> Tensor:
    """Mark some blobs or a box, which cover about a `share` of the picture."""
    if rng.random() < 0.5:
        height = field(rng, side / 3, 5, side=side)
        return height > height.quantile(1 - share)
    marks, extent = torch.zeros(1, side, side, dtype=torch.bool), max(2, int(side * share**0.5))
    top, left = rng.integers(side - extent + 1, size=2)
    marks[:, top : top + extent, left : left + int(extent * rng.uniform(0.5, 1.5))] = True
    return marks


def render(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A path tracer's picture, linear or toned, with fireflies and with areas that are exact."""
    x = at_times_grey(scenes.draw("any", side, rng, soft=0.7), 0.1, rng)
    x = (x + log_uniform(rng, 0.02, 0.3)) ** rng.uniform(1, 2.2)
    if rng.random() < 0.4:  # walls of pure colours
        x = x * (torch.rand(len(x), 1, 1) ** 2 + 0.02).where(_patches(side, rng, 0.5), 1)
    x = x * torch.exp(rng.uniform(0, 0.8) * field(rng, side / 2, 5, side=side))
    spread = log_uniform(rng, 0.1, 0.9) * torch.exp(
        rng.uniform(0, 0.6) * field(rng, side / 3, 4, side=side)
    )
    drawn = torch.randn_like(x[:1]).lerp(torch.randn_like(x), rng.uniform(0.03, 0.5))
    spread = spread.clamp(max=1.2)
    factor = torch.exp(spread * unit(drawn[None])[0] - spread.square() / 2)
    if rng.random() < 0.3:  # few paths find the light at all
        paths = (1 / spread.square()).clamp(max=30)
        factor = torch.poisson(paths) / paths * (1 + 0.2 * drawn)
    if rng.random() < 0.5:
        size = log_uniform(rng, 4, 80)
        rate = log_uniform(rng, 0.02, 0.3) / size * torch.exp(field(rng, side / 3, 4, side=side))
        factor = factor + size * (torch.poisson(rate) * torch.rand_like(x[:1]) - rate / 2)
        factor = factor.clamp(min=0)
    noise = x * (factor - 1)
    for _ in range(rng.integers(3)):
        exact = _patches(side, rng, log_uniform(rng, 0.01, 0.3))
        light = x.mean((1, 2), keepdim=True) * rng.choice([0, 2, log_uniform(rng, 1, 60)])
        lit = x if rng.random() < 0.3 else light
        samples = log_uniform(rng, 2, 32) // 1
        # At its edge, chance decides how many of a pixel's paths hit it.
        covered = blurred(exact.float(), rng.uniform(0.3, 0.5))
        covered = (1.04 * covered - 0.02).clamp(0, 1)
        hit = torch.binomial(torch.full_like(covered, samples), covered) / samples
        x, noise = x.lerp(lit, covered), noise * (1 - hit) + (hit - covered) * (lit - x)
    if rng.random() < 0.4:  # the film's filter
        width = rng.uniform(0.35, 0.7)
        x, noise = blurred(x, width), blurred(noise, width)
    if rng.random() < 0.3:
        x, noise = (z / x.quantile(0.95).clamp(min=1e-3) for z in (x, noise))
        y, x = (rounded(z.clamp(min=0) ** (1 / 2.2)) for z in (x + noise, x))
        return as_drawn(y, x, Law.IRREGULAR)
    return as_drawn(x + noise, x, Law.IRREGULAR)


def _particle_hits(side: int, rng: Rng) -> Tensor:
    """Draw spots that spill into their neighbours, and the tracks of hits at a grazing angle."""
    count = 1 + int(side**2 * log_uniform(rng, 3e-4, 0.02))
    heights = np.exp(rng.uniform(0.3, 1.2) * rng.standard_normal(count))
    lengths = rng.exponential(log_uniform(rng, 1, 5), count) * (
        rng.random(count) < rng.random() / 2
    )
    hit, step = np.nonzero(np.arange(24) <= lengths[:, None])
    angles = rng.uniform(0, 7, count)[hit] + rng.normal(0, 0.05, count)[hit] * step
    places = rng.uniform(0, side, (2, count))[:, hit] + step * [np.sin(angles), np.cos(angles)]
    drawn = np.zeros((side, side), np.float32)
    drawn[tuple(places.astype(int) % side)] = heights[hit] * rng.uniform(0.4, 1, len(hit))
    spots = torch.from_numpy(drawn)[None]
    spills = F.pad(spots, (1, 1, 1, 1)).unfold(1, side, 1).unfold(2, side, 1).flatten(1, 2)
    spills = spills * (torch.rand_like(spills) < 0.4 * rng.random()) * torch.rand_like(spills)
    return spots + spills.sum(1)


def impulses(scenes: Scenes, side: int, rng: Rng) -> Example:
    """Salt and pepper, random values, or the bright spots of particles, often over weak noise."""
    x, kind = at_times_grey(scenes.draw("any", side, rng, soft=0.3), 0.75, rng), rng.random()
    weak = draw_strength(rng) / 2 * level_map(x, rng) * torch.randn_like(x)
    if kind < 0.5:
        weak = blurred(weak, rng.uniform(0.1, 0.9))
        spots = _particle_hits(side, rng) * weak.std() * log_uniform(rng, 4, 60)
        return as_drawn(x + weak + spots, x, Law.IRREGULAR)
    like = x if rng.random() < 0.5 else x[:1]
    values = torch.rand_like(like)
    if kind < 0.85:
        values = (values < rng.choice([0.5, 0.5, 0.5, rng.random()])).float()
    y = (x + weak * (rng.random() < 0.4)).clamp(0, 1)
    return as_drawn(
        values.where(torch.rand_like(like) < log_uniform(rng, 0.01, 0.5), y), x, Law.IRREGULAR
    )


def sparse_counts(scenes: Scenes, side: int, rng: Rng) -> Example:
    """From a twentieth of a particle to a few in each pixel, as counts or as spots."""
    x = scenes.draw(rng.choice(["microscope", "electrons"]), side, rng, soft=0.6).mean(0, True)
    dose = log_uniform(rng, 0.05, 4)
    x = x + log_uniform(rng, 0.01, 0.5)
    x = x * dose / x.mean()
    counts, spread = torch.poisson(x), rng.choice([0, rng.uniform(0.1, 0.8)])
    noise = (counts + spread * counts.sqrt() * torch.randn_like(x)).clamp(min=0) - x
    if rng.random() < 0.3:
        return as_drawn(x + blurred(noise, rng.uniform(0.35, 1.1)), x, Law.IRREGULAR)
    read = rng.choice([0, log_uniform(rng, 0.02, 0.4)])
    variance = (1 + spread**2) * (x + noise / 2 * (dose > _MANY_COUNTS)).clamp(min=0) + read**2
    noise = noise + read * torch.randn_like(x)
    law = Law.INDEPENDENT if dose > _MANY_COUNTS else Law.IRREGULAR
    return Example(x + noise, x, noise, variance, law)


def video(scenes: Scenes, side: int, rng: Rng) -> Example:
    """A frame of a compressed film. Its truth is the scene, or that as the codec would keep it."""
    x = at_times_grey(scenes.draw("camera", side, rng, soft=0.7), 0.3, rng)
    level, count = log_uniform(rng, 2, 25) / 255, int(rng.integers(1, 5))
    noise = blurred(torch.randn(count, *x.shape), rng.uniform(0.4, 1.3))
    noise = unit(noise.mean(1, keepdim=True).lerp(noise, rng.uniform(0.1, 1)))
    frames = x + level * level_map(x, rng) * noise
    step, block = level * log_uniform(rng, 0.7, 4), int(rng.choice([4, 8, 8]))
    both = torch.stack([frames, x.expand_as(frames)], 1)
    y, stored = rounded(decoded(both, step, block))
    if rng.random() < 0.25:  # a still that was saved from it
        y, stored = compressed(torch.stack([y, stored]), int(rng.integers(75, 96)), "4:2:0")
    return as_drawn(y, x.lerp(stored, rng.choice([0, 0.5])))


def _any_spectrum(side: int, rng: Rng) -> Tensor:
    """Draw a smooth response, which may favour a direction, a band or the coarsest scales."""
    down, across = torch.fft.fftfreq(side)[:, None], torch.fft.fftfreq(side)
    angle, stretch = rng.uniform(0, 3.2) * (rng.random() < 0.4), log_uniform(rng, 0.25, 1)
    along = down * np.cos(angle) + across * np.sin(angle)
    aside = across * np.cos(angle) - down * np.sin(angle)
    radius = along.hypot(aside * (stretch if rng.random() < 0.5 else 1))
    response = (1 + (radius / log_uniform(rng, 0.08, 0.7)) ** 2) ** -log_uniform(rng, 0.3, 3)
    if rng.random() < 0.3:
        response = response * (radius + 0.02) ** rng.uniform(-0.6, 0.8)
    return response / response.max() + 0.3 * rng.random() ** 3


def arbitrary(scenes: Scenes, side: int, rng: Rng) -> Example:
    """No instrument in particular: any spectrum and skew, and a program's processing on top."""
    instrument = rng.choice(["any", "microscope", "scanner", "echo", "electrons"])
    x = at_times_grey(scenes.draw(instrument, side, rng, soft=0.5), 0.8, rng)
    drawn, law = filtered(torch.randn_like(x), _any_spectrum(side, rng)), Law.CORRELATED
    if rng.random() < 0.5:  # the sinh-arcsinh transform sets the skew and the tails
        skew, tails = rng.normal(0, 0.4), log_uniform(rng, 0.7, 1.8)
        drawn = torch.sinh(tails * (drawn.asinh() + skew))
        drawn, law = drawn - drawn.mean(), Law.IRREGULAR if abs(skew) > 0.35 else law
    noise = draw_strength(rng) * level_map(x, rng, 0.45) * unit(drawn[None])[0]
    pair, kind = torch.stack([x + noise, x]), rng.random()
    if kind < 0.1:  # an edge-preserving filter has been there first
        smooth = blurred(pair, rng.uniform(0.7, 2))
        edges = blurred((smooth[:1] - blurred(smooth[:1], 2)).square(), 1.5)
        pair = smooth.lerp(pair, (edges / edges.mean()).tanh().clamp(min=rng.uniform(0.2, 0.7)))
    elif kind < 0.2:  # sharpened
        pair = pair + rng.uniform(0.5, 2) * (pair - blurred(pair, rng.uniform(0.7, 2.5)))
    elif kind < 0.35:  # drawn on a finer grid than was measured
        zoom = tuple(log_uniform(rng, 1.05, 2.5) for _ in range(2))
        pair = F.interpolate(pair, scale_factor=zoom, mode="bilinear")[..., :side, :side]
    if rng.random() < 0.3:  # shown through a window, in 8 bits
        pair = rounded((pair - 0.25 * rng.random() ** 2) * rng.uniform(1, 1.5))
        if rng.random() < 0.4:
            pair = compressed(pair.expand(-1, 3, -1, -1), int(rng.integers(75, 98)), "4:4:4")
    return as_drawn(pair[0], pair[1], law)
