"""The speckle of coherent imaging: radar, ultrasound and optical coherence tomography."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from wildtorch.simulate.laws import (
    blurred,
    checked_level,
    normal,
    require_images,
    require_not_negative,
    unit,
)
from wildtorch.tensors import mean, per_item, tiny, working

_REACH, _KNOTS = 6.0, 481  # of the table of quantiles, over standard Gaussian values
_LOOKS = (0.05, 1e8)
_LOG_DEVIATION = np.pi / 6**0.5  # of the logarithm of one look, whose mean is -euler_gamma


def log_speckle(gaussian: Tensor, looks: Tensor) -> Tensor:
    """Turn standard Gaussian values into the logs of gamma ones of mean 1 and shape `looks`, (B,).

    Each keeps its quantile, so neighbours that were correlated stay so.
    """
    from scipy.special import gammaincinv, ndtr  # slow to import

    shape = np.clip(looks.tolist(), *_LOOKS)[:, None]
    quantiles = gammaincinv(shape, ndtr(np.linspace(-_REACH, _REACH, _KNOTS))) / shape
    logs = torch.from_numpy(np.log(quantiles + 1e-30)).to(gaussian.dtype).to(gaussian.device)
    place = ((gaussian.flatten(1) / _REACH + 1) / 2 * (_KNOTS - 1)).clamp(0, _KNOTS - 1.001)
    below = place.long()
    return logs.gather(1, below).lerp(logs.gather(1, below + 1), place - below).view_as(gaussian)


def amplitude_speckle(gaussian: Tensor, looks: Tensor) -> Tensor:
    """Return the root of the speckle, over its mean."""
    shape = looks.cpu().double().clamp(*_LOOKS)
    log_mean = ((shape + 0.5).lgamma() - shape.lgamma() - shape.log() / 2).float().to(gaussian)
    return (log_speckle(gaussian, looks) / 2 - per_item(log_mean, gaussian)).exp()


def speckle(
    x: Tensor,
    sigma: float | Tensor,
    *,
    form: Literal["intensity", "amplitude", "log"] = "intensity",
    width: float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Add speckle, whose intensity follows a gamma law. The mean of the noisy copy is `x`.

    Parameters
    ----------
    x
        Clean images (B, C, H, W), with values in 0..1.
    sigma
        The root mean square of the noise over an item: a number, or (B,).
    generator
        The source of the draws; by default torch's global one.
    form
        ``"intensity"`` multiplies `x` by the speckle of ``mean(x^2) / sigma^2`` looks, and
        ``"amplitude"`` by the root of that of a quarter as many. ``"log"`` adds the logarithm of
        one look, scaled to `sigma`, as on a display in decibels.
    width
        The size of the grains: the standard deviation of a Gaussian blur, in pixels.

    Returns
    -------
    Tensor
        A noisy copy, like `x`.

    References
    ----------
    Goodman, "Some fundamental properties of speckle", Journal of the Optical Society of America
    66(11), 1976.

    Examples
    --------
    >>> x = torch.full((1, 1, 128, 128), 0.5)
    >>> y = speckle(x, 0.5, generator=torch.Generator().manual_seed(0))  # one look
    >>> round((y.median() / y.mean()).item(), 1)
    0.7
    """
    level, clean = working(checked_level(x, sigma)), working(x)
    require_images(x, "speckle")
    if form not in ("intensity", "amplitude", "log"):
        raise ValueError(f"form must be 'intensity', 'amplitude' or 'log', not {form!r}")
    require_not_negative(width, "width")
    drawn = unit(blurred(normal(clean, generator), width)) if width else normal(clean, generator)
    looks = mean(clean.square()) / mean(level.square()).clamp(min=tiny(clean))
    if form == "log":
        noise = log_speckle(drawn, torch.ones_like(looks)) + np.euler_gamma
        return x + (level * noise / _LOG_DEVIATION).to(x.dtype)
    if form == "amplitude":
        return x * amplitude_speckle(drawn, looks / 4).to(x.dtype)
    return x * log_speckle(drawn, looks).exp().to(x.dtype)
