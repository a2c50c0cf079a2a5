"""From the data and whatever the user knows to one description of the noise."""

from dataclasses import replace

import torch
from torch import Tensor

from wildtorch.blackbox.guard import measuring
from wildtorch.checks import Sigma, check_data, check_like, check_sigma
from wildtorch.noise.clipping import CLIPPED, with_clipping
from wildtorch.noise.description import Noise
from wildtorch.noise.generic import generic_noise, masked_noise
from wildtorch.noise.image import HEAVY_TAILS, LEAST_SIDE, image_noise, is_image
from wildtorch.noise.outliers import outliers
from wildtorch.tensors import any_true, box_mean, mean, per_item, tiny

_PILOT_DOUBT = 0.1
_MISTAKEN = 3.0
_HEAVY = 0.04  # the slack above which the network has seen heavy tails or correlation

SIGMA_UNUSED = "sigma does not describe such noise, so its level was read from the image instead"


def _known_level(y: Tensor, sigma: Tensor, correlated: bool | None) -> Noise:
    """Take the level from the user, and the shape of the law from the image."""
    noise = Noise.of_variance(sigma.square(), 0.0)
    if not is_image(y) or correlated is False:
        return noise
    seen = _blind(y, correlated)
    unfit = [CLIPPED in notes or HEAVY_TAILS in notes for notes in seen.notes]
    # Far more noise than the user knows of is the picture's texture, and has nothing to tell.
    mistaken = any_true(seen.total > _MISTAKEN * noise.total) and correlated is None
    if (any(unfit) or mistaken) and len(y) > 1:
        parts = zip(y.split(1), sigma.split(1), strict=True)
        return Noise.cat([_known_level(*part, correlated) for part in parts])
    if mistaken:
        return noise
    if any(unfit):
        return replace(seen, notes=((*seen.notes[0], SIGMA_UNUSED),))
    # A non-Gaussian law needs each pixel's own weight, which a standard deviation cannot give.
    unusual = seen.slack > _HEAVY
    dims = (-2, -1)
    shape = seen.variance / box_mean(seen.variance, 17, dims).clamp(min=tiny(y))
    variance = noise.variance * shape.where(per_item(unusual, y), 1.0)
    drawn = Noise.of_variance(variance, 0.0).doubt
    return replace(
        noise,
        variance=variance,
        doubt=drawn * (1 + unusual),
        slack=seen.slack * unusual,
        spectrum=seen.spectrum,
        notes=seen.notes,
    )


def _blind(y: Tensor, correlated: bool | None) -> Noise:
    """Read an image's noise; where its tails are very heavy, read it again without outliers."""
    noise = image_noise(y, correlated)
    heavy = [HEAVY_TAILS in notes for notes in noise.notes]
    if not any(heavy):
        return with_clipping(noise, y)
    if len(y) > 1:
        return Noise.cat([_blind(item, correlated) for item in y.split(1)])
    notes, known = noise.notes, outliers(y)
    del noise
    rest = y - known
    noise = with_clipping(image_noise(rest, False), rest)
    noise.variance.mul_(known == 0)
    return replace(noise, bias=known if noise.bias is None else known + noise.bias, notes=notes)


def describe_noise(
    y: Tensor,
    *,
    sigma: Sigma = None,
    pilot: Tensor | None = None,
    correlated: bool | None = None,
    observed: Tensor | None = None,
) -> Noise:
    """Describe the noise of `y`: by `sigma` if given, else by `pilot`, else blindly."""
    if correlated not in (None, True, False):
        raise ValueError(f"correlated must be None (detect it), True or False, not {correlated!r}")
    if correlated and (not is_image(y) or observed is not None):
        raise ValueError(
            f"correlated=True needs whole images of at least {LEAST_SIDE}x{LEAST_SIDE}"
        )
    pilot = None if pilot is None else check_like(pilot, y, "pilot")
    if sigma is not None and observed is not None:
        return Noise.of_variance(check_sigma(sigma, y).square() * observed, 0.0)
    if sigma is not None:
        return _known_level(y, check_sigma(sigma, y), correlated)
    if pilot is not None:
        energy = (y - pilot).square()
        flat = per_item(mean(energy), y).expand_as(y)
        variance = box_mean(energy, 9, (-2, -1)) if is_image(y) else flat
        return replace(Noise.of_variance(variance, _PILOT_DOUBT), energy=energy)
    if observed is not None:
        return masked_noise(y, observed)
    return _blind(y, correlated) if is_image(y) else generic_noise(y)


@measuring
def noise_map(y: Tensor, *, correlated: bool | None = None) -> Tensor:
    """Estimate the standard deviation of the noise at each entry of `y`, from `y` alone.

    The result is shaped like `y` and can be passed, or cropped and passed, as ``sigma=``.

    Examples
    --------
    >>> import wildtorch as wt
    >>> y = 0.1 * torch.randn(1, 1, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> round(wt.noise_map(y).mean().item(), 2)
    0.1
    """
    data = check_data(y)
    variance = describe_noise(data, correlated=correlated).variance
    return torch.sqrt(box_mean(variance, 5, (-2, -1)) if is_image(data) else variance)
