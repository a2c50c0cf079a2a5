"""Generated pictures, for what photographs lack: textures, text, drawings, cells and organs."""

import math
import string
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from weights.training.pictures import Rng, as_tensor, log_uniform
from wildtorch.simulate.laws import blurred

SIDE = 256
_FONTS = sorted(Path(matplotlib.get_data_path(), "fonts", "ttf").glob("DejaVuS*[!y].ttf"))


def field(
    rng: Rng, size: float, decay: float = 2.0, stretch: float = 1.0, side: int = SIDE
) -> Tensor:
    """Draw a Gaussian field of unit variance, (1, side, side), with features of about `size`."""
    down, across = torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)
    angle = rng.uniform(0, math.pi) * (rng.random() < 0.6)
    along = down * math.cos(angle) + across * math.sin(angle)
    aside = across * math.cos(angle) - down * math.sin(angle)
    response = (1 + (4 * size) ** 2 * ((stretch * along) ** 2 + aside**2)) ** (-decay / 2)
    white = torch.from_numpy(rng.standard_normal((1, side, side), dtype=np.float32))
    drawn = torch.fft.irfft2(torch.fft.rfft2(white) * response, (side, side))
    return (drawn - drawn.mean()) / drawn.std()


def tinted(grey: Tensor, rng: Rng) -> Tensor:
    dark, light = torch.from_numpy(rng.uniform(0, 1, (2, 3, 1, 1))).float() * rng.uniform(0, 0.5)
    return dark + grey.clamp(0, 1) * (1 - light - dark)


def _canvas(background: int | tuple[int, ...]) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    image = Image.new("L" if isinstance(background, int) else "RGB", (2 * SIDE,) * 2, background)
    return image, ImageDraw.Draw(image)


def _reduced(image: Image.Image, rng: Rng) -> Tensor:
    filters = (Image.Resampling.LANCZOS, Image.Resampling.BOX, Image.Resampling.NEAREST)
    return as_tensor(image.resize((SIDE, SIDE), filters[rng.choice(3, p=(0.45, 0.45, 0.1))]))


def _curves(rng: Rng, count: int, widest: int, bend: float) -> Tensor:
    image, pen = _canvas(0)
    heading, spread = rng.uniform(0, math.pi), rng.choice([0.2, 3])
    for _ in range(count):
        turns = (bend * rng.standard_normal(rng.integers(5, 80))).cumsum()
        steps = 6 * np.exp(1j * (heading + spread * rng.standard_normal() + turns))
        points = complex(*rng.uniform(0, 2 * SIDE, 2)) + steps.cumsum()
        line = [(point.real, point.imag) for point in points]
        pen.line(line, int(rng.integers(60, 256)), int(rng.integers(1, widest + 1)))
    return _reduced(image, rng)


def texture(rng: Rng) -> Tensor:
    """Draw bark, stone, cloth or a facade: random fields and weaves, bent by a tone curve."""
    x = torch.zeros(1, SIDE, SIDE)
    rows, columns = torch.meshgrid(*[torch.arange(float(SIDE))] * 2, indexing="ij")
    for _ in range(rng.integers(1, 4)):
        layer = field(
            rng, log_uniform(rng, 0.8, 16), rng.uniform(1.1, 3), 1 + 7 * rng.random() ** 4
        )
        if rng.random() < 0.4:
            period, angle = log_uniform(rng, 2.5, 30), rng.uniform(0, 3) * (rng.random() < 0.5)
            waves = [
                (rows * math.cos(a) + columns * math.sin(a)) * 2 * math.pi / period
                + rng.uniform(0, 3) * field(rng, 40, 4)
                for a in (angle, angle + math.pi / 2)
            ]
            layer = waves[0].sin() + rng.random() * waves[1].sin() + rng.uniform(0, 0.6) * layer
        if rng.random() < 0.3:
            layer = 1 - 1.5 * layer.abs()
        if rng.random() < 0.6:
            layer = torch.tanh(log_uniform(rng, 0.7, 6) * (layer - rng.uniform(-1, 1)))
        x = x + rng.uniform(0.3, 1) * layer * (1 + rng.uniform(0, 0.5) * field(rng, 20, 3))
    return tinted(0.5 + log_uniform(rng, 0.08, 0.35) * (x - x.mean()) / x.std(), rng)


def leaves(rng: Rng) -> Tensor:
    """Draw discs and boxes of every size that cover each other."""
    image, pen = _canvas((128, 128, 128))
    least, colourful = log_uniform(rng, 2, 14), rng.uniform(0, 60)
    for _ in range(int(50000 / least**2) + 200):
        centre, radius = rng.uniform(0, 2 * SIDE, 2), least * rng.uniform(0.002, 1) ** -0.5
        half = radius * rng.uniform(0.4, 1, 2)
        colour = (rng.uniform(20, 235) + colourful * rng.standard_normal(3)).clip(0, 255)
        shape = pen.ellipse if rng.random() < 0.7 else pen.rectangle
        shape([*(centre - half), *(centre + half)], tuple(map(int, colour)))
    return (_reduced(image, rng) + rng.uniform(0, 0.05) * field(rng, 3, 1.5)).clamp(0, 1)


def text(rng: Rng) -> Tensor:
    """Print a page, at times as a camera sees it: a little blurred and unevenly lit."""
    image, pen = _canvas(255)
    size = int(log_uniform(rng, 16, 90))
    font = ImageFont.truetype(_FONTS[rng.integers(len(_FONTS))], size)
    letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + "0123456789.," + " " * 20)
    for top in range(0, 2 * SIDE, int(size * rng.uniform(1.1, 2))):
        pen.text((-5, top), "".join(rng.choice(letters, rng.integers(20, 90))), 0, font)
    page = _reduced(image.rotate(rng.normal() * (rng.random() < 0.3), fillcolor=255), rng)
    if rng.random() < 0.5:
        light = torch.sigmoid(rng.uniform(0.5, 2) + rng.uniform(0, 1) * field(rng, 120, 5))
        page = light * blurred(page, rng.uniform(0.3, 0.9))
    return tinted(page if rng.random() < 0.8 else 1 - page, rng)


def drawing(rng: Rng) -> Tensor:
    """Draw lines on a plain or shaded ground."""
    lines = _curves(rng, int(log_uniform(rng, 15, 200)), int(rng.integers(2, 8)), 0.12)
    ground = torch.cat([field(rng, 60, 4) for _ in range(3)])
    ground = ground.round() if rng.random() < 0.5 else ground
    return ((1 - lines) * (0.85 + rng.uniform(0, 0.2) * ground)).clamp(0, 1)


def cells(rng: Rng) -> Tensor:
    """Image filaments, membranes, nuclei or spots under a microscope, in a haze."""
    x = torch.zeros(1, SIDE, SIDE)
    for kind in rng.integers(4, size=rng.integers(1, 3)):
        if kind == 0:
            stain = _curves(rng, int(log_uniform(rng, 20, 900)), 4, log_uniform(rng, 0.02, 0.5))
        elif kind == 1:
            seeds = torch.from_numpy(rng.uniform(0, SIDE, (int(log_uniform(rng, 8, 200)), 2)))
            places = torch.cartesian_prod(*[torch.arange(float(SIDE))] * 2)
            places = places + 2 * torch.cat([field(rng, 12, 3) for _ in range(2)]).flatten(1).T
            near, far = torch.cdist(places, seeds.float()).topk(2, largest=False).values.T
            stain = torch.exp((near - far) / rng.uniform(1, 4)).view(1, SIDE, SIDE)
        elif kind == 2:
            stain = torch.sigmoid(12 * (field(rng, log_uniform(rng, 6, 40), 5) - rng.uniform(0, 1)))
        else:
            spots = torch.from_numpy(rng.random((1, SIDE, SIDE)) < log_uniform(rng, 5e-4, 0.03))
            stain = blurred(spots.float(), rng.uniform(0.5, 2))
        stain = stain * torch.exp(rng.uniform(0.1, 0.5) * field(rng, log_uniform(rng, 2, 12)))
        x = x + stain / (stain.quantile(0.995) + 0.01)
    if rng.random() < 0.6:
        x = x * torch.sigmoid(rng.uniform(1, 6) * (field(rng, 50, 4) + rng.uniform(-0.5, 1)))
    x = blurred(x, log_uniform(rng, 0.5, 2.5)) + rng.uniform(0, 1) * blurred(x, rng.uniform(4, 12))
    return (rng.uniform(0, 0.1) + x / (x.quantile(0.999) + 0.01)).clamp(0, 1).expand(3, -1, -1)


def organs(rng: Rng) -> Tensor:
    """Cut a slice through folded tissues inside a few shells, on a dark ground."""
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
    radius = torch.hypot(rows / rng.uniform(0.6, 1), columns / rng.uniform(0.6, 1))
    radius = radius + 0.03 * field(rng, 30, 3)
    x = torch.full((1, SIDE, SIDE), rng.uniform(0.2, 0.6))
    for _ in range(rng.integers(2, 6)):
        folds = field(rng, log_uniform(rng, 4, 25), rng.uniform(2.2, 4)) - rng.uniform(0, 1.5)
        folds = rng.uniform(0.05, 0.3) - folds.abs() if rng.random() < 0.4 else folds
        x = x.lerp(
            x.new_tensor(rng.uniform(0, 0.8)), torch.sigmoid(log_uniform(rng, 4, 30) * folds)
        )
    for edge in np.sort(rng.uniform(0.8, 1, 3)):
        x = x.where(radius < edge, rng.uniform(0, 1))
    x = x * (radius < 1.03) * torch.exp(rng.uniform(0.02, 0.12) * field(rng, 6, 1.5))
    return blurred(x, rng.uniform(0.4, 1)).clamp(0, 1).expand(3, -1, -1)


def gallery(kind: Callable[[Rng], Tensor], count: int) -> list[Tensor]:
    """Generate the same `count` pictures every time."""
    return [kind(np.random.default_rng([index, *kind.__name__.encode()])) for index in range(count)]
