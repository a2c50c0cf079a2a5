"""A camera's noise, from the sensor's mosaic to the JPEG.

Each stage acts on the difference that the noise makes, so the picture that the camera would give
without noise is the clean one that was passed.
"""

import io
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.simulate.laws import (
    blurred,
    checked_level,
    normal,
    require_share,
    unit,
)
from wildtorch.tensors import mean, per_item, tiny, working

_LUMA = (0.299, 0.587, 0.114)
_TOE = 0.003  # the linear light below which the tone curve is straight


@dataclass(frozen=True)
class Sensor:
    """How light becomes a demosaicked picture."""

    gains: tuple[float, float, float] = (2.0, 1.0, 1.7)  # the white balance
    saturation: float = 1.6  # of the colour matrix
    read: float = 0.02  # the light at which read noise equals shot noise
    crispness: float = 1.0  # 0 is bilinear demosaicking; 1 shares the finest detail among colours
    gamma: float = 2.2


@dataclass(frozen=True)
class Processing:
    """What a camera does to hide the noise."""

    kept: float = 0.4  # of the finest brightness noise, away from edges
    recovery: float = 0.5  # how much of the loss is left at each coarser octave
    threshold: float = 2.5  # the detail, in units of the noise, that counts as an edge
    chroma_width: float = 3.0
    chroma_kept: float = 0.05  # of the fine chroma noise
    chroma_spared: float = 0.3  # how much more of it is kept at edges
    sharpening: float = 0.5


def _demosaicked(raw: Tensor, sites: Tensor, crispness: float) -> Tensor:
    """Fill in each colour from its own sites, (3, H, W), and from the detail of the others."""
    height, width = raw.shape[2:]

    def around(x: Tensor, reach: int, dim: int) -> Tensor:
        """Average the two neighbours at `reach` along `dim`; a mirror keeps the mosaic's phase."""
        pads = (reach, reach, 0, 0) if dim == 3 else (0, 0, reach, reach)
        x, length = F.pad(x, pads, mode="reflect"), width if dim == 3 else height
        return (x.narrow(dim, 0, length) + x.narrow(dim, 2 * reach, length)) / 2

    own = raw * sites
    across = around(own, 1, 3)
    down, diagonal = around(own, 1, 2), around(across, 1, 2)
    bilinear = own + (across + down) * raw.new_tensor([1, 0.5, 1]).view(3, 1, 1)
    bilinear = bilinear + diagonal * raw.new_tensor([1, 0, 1]).view(3, 1, 1)
    detail = raw - (around(raw, 2, 2) + around(raw, 2, 3)) / 2
    shares = crispness * raw.new_tensor([0.7, 0.5, 0.7]).view(3, 1, 1)
    return bilinear + detail * (1 - sites) * shares


def sensor_noise(
    x: Tensor, level: Tensor, sensor: Sensor, generator: torch.Generator | None
) -> Tensor:
    """Return what shot and read noise change in RGB pictures, at about `level`."""
    power = 1 / sensor.gamma

    def toned(light: Tensor) -> Tensor:
        slope = power * _TOE ** (power - 1)
        return (light.clamp(min=0) + _TOE) ** power - _TOE**power + slope * light.clamp(max=0)

    def saturated(rgb: Tensor, factor: float) -> Tensor:
        return rgb.mean(1, keepdim=True).lerp(rgb, factor)

    gains = x.new_tensor(sensor.gains).view(3, 1, 1)
    light = (x.clamp(min=0) + _TOE**power) ** sensor.gamma - _TOE
    rows, columns = (torch.arange(side, device=x.device) % 2 for side in x.shape[2:])
    sites = F.one_hot(rows[:, None] + columns, 3).permute(2, 0, 1).to(x)
    raw = (saturated(light, 1 / sensor.saturation) / gains * sites).sum(1, keepdim=True)
    drawn = (raw.clamp(min=0) + sensor.read).sqrt() * normal(raw, generator)
    change = saturated(gains * _demosaicked(drawn, sites, sensor.crispness), sensor.saturation)
    slope = power * (light + _TOE) ** (power - 1)
    change = change * level / per_item(mean((slope * change).square()).sqrt(), x)
    return toned(light + change) - toned(light)


def processed(noise: Tensor, x: Tensor, processing: Processing) -> Tensor:
    """Return what noise reduction and sharpening leave of the noise of RGB pictures."""
    weights = x.new_tensor(_LUMA).view(3, 1, 1)
    luma = (noise * weights).sum(1, keepdim=True)
    chroma = noise - luma
    rest = torch.cat([luma, (x * weights).sum(1, keepdim=True)], 1)
    loss, out = 1 - processing.kept, torch.zeros_like(luma)
    spared = []
    for width in (0.9, 1.8, 3.6):
        coarser = blurred(rest, width)
        band, picture = (rest - coarser).split(1, 1)
        usual = per_item(mean(band.square()), band) * processing.threshold**2 + tiny(band)
        edge = (blurred((band + picture).square(), 0.8 * width) / usual).square()
        spared.append(1 - 1 / (1 + edge))
        out = out + band * (1 - loss * (1 - spared[-1]))
        rest, loss = coarser, loss * processing.recovery
    out = out + rest[:, :1]
    out = out + processing.sharpening * (out - blurred(out, 1.0))
    smooth = blurred(chroma, processing.chroma_width)
    kept = processing.chroma_kept + processing.chroma_spared * spared[1]
    return out + smooth.lerp(blurred(chroma, 1.0), kept)


def compressed(y: Tensor, quality: int, subsampling: str = "4:2:2") -> Tensor:
    """Send grey or RGB pictures through a JPEG encoder."""
    from PIL import Image

    pictures = []
    for item in (y.detach() * 255).round().clamp(0, 255).byte().permute(0, 2, 3, 1).cpu():
        file = io.BytesIO()
        picture = Image.fromarray(item.squeeze(2).numpy())
        picture.save(file, "JPEG", quality=quality, subsampling=subsampling)
        pictures.append(np.atleast_3d(np.array(Image.open(file))))
    return torch.from_numpy(np.stack(pictures)).permute(0, 3, 1, 2).contiguous().to(y) / 255


def camera(
    x: Tensor,
    sigma: float | Tensor,
    *,
    reduction: float = 0.6,
    sharpening: float = 0.5,
    quality: int | None = 95,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Photograph grey or RGB pictures: mosaic, colour, tone, noise reduction and JPEG.

    Parameters
    ----------
    x
        Clean images (B, C, H, W), with values in 0..1.
    sigma
        The root mean square of the noise over an item: a number, or (B,).
    generator
        The source of the draws; by default torch's global one.
    reduction
        The share of the finest brightness noise that the camera removes away from edges. It also
        smears the colour noise into blotches. At 0 there is no processing, as from a raw file.
    sharpening
        The amount of the unsharp mask that follows the noise reduction.
    quality
        Of the JPEG, from 1 to 100; None leaves the values uncompressed, but clipped to 0..1.

    Returns
    -------
    Tensor
        A noisy copy, like `x`.

    References
    ----------
    Foi, Trimeche, Katkovnik and Egiazarian, "Practical Poissonian-Gaussian noise modeling and
    fitting for single-image raw-data", IEEE Transactions on Image Processing 17(10), 2008.

    Examples
    --------
    >>> x = torch.full((1, 1, 128, 128), 0.5)
    >>> y = camera(x, 0.1, generator=torch.Generator().manual_seed(0))
    >>> round((y - x).std().item(), 2)
    0.1
    """
    level = checked_level(x, sigma)
    if x.ndim != 4 or x.shape[1] not in (1, 3) or min(x.shape[2:]) < 3:
        raise ValueError(
            f"camera noise needs grey or RGB images of at least 3x3, not shape {tuple(x.shape)}"
        )
    require_share(reduction, "reduction")
    if not 0 <= sharpening < torch.inf:
        raise ValueError(f"sharpening must be finite and not negative, not {sharpening}")
    if quality is not None and quality not in range(1, 101):
        raise ValueError(f"quality must be a whole number from 1 to 100, or None, not {quality!r}")
    rgb = working(x).expand(-1, 3, -1, -1)
    noise = sensor_noise(rgb, working(level), Sensor(), generator)
    noise = noise.clamp(-rgb, 1 - rgb)
    if reduction:
        processing = Processing(1 - reduction, chroma_width=5 * reduction, sharpening=sharpening)
        noise = processed(noise, rgb, processing)
    if x.shape[1] == 1:
        noise = noise.mean(1, keepdim=True)
    y = (x + level * unit(noise)).clamp(0, 1)
    return (y if quality is None else compressed(y, int(quality))).to(x.dtype)
