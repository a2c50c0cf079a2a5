"""From the data and whatever the user knows, pick the source of the noise's description."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from wildtorch.blackbox.probe import Probe, probed
from wildtorch.blackbox.traits import lineage
from wildtorch.checks import check_channels_first, check_data
from wildtorch.noise.blind import blind_noise
from wildtorch.noise.description import Noise
from wildtorch.noise.generic import generic_noise
from wildtorch.noise.given import residual_noise, with_known_level, with_modelled_level
from wildtorch.noise.masked import masked_noise
from wildtorch.noise.measured import modelled_noise, modelled_variance, spare_noise, where_measured
from wildtorch.noise.pictures import LEAST_SIDE, is_image
from wildtorch.noise.surveyed import noise_around
from wildtorch.precision import measuring
from wildtorch.survey.survey import Survey, survey
from wildtorch.tensors import box_mean


def _without_image(y: Tensor, variance: Tensor | None, probe: Probe, physics: Any) -> Noise:
    """Describe data that are no whole image, given the variance of any noise model."""
    if variance is not None:
        return modelled_noise(variance, y, probe)
    if not probe.pictorial and (y.ndim >= 4 or ("deepinv", "Physics") in lineage(physics)):
        return spare_noise(y, probe.observed)
    return generic_noise(y) if probe.observed is None else masked_noise(y, probe.observed)


def describe_noise(
    y: Tensor,
    *,
    sigma: Tensor | None = None,
    pilot: Tensor | None = None,
    correlated: bool | None = None,
    physics: Any = None,
    reader: Callable[[Tensor, bool | None], Noise] = blind_noise,
) -> Noise:
    """Describe the noise of `y`: by `sigma`, else `pilot`, else a noise model, else blindly.

    The first two are like `y`, and already checked. Images go to `reader`.
    """
    probe = probed(physics, y)
    readable = is_image(y) and probe.observed is None and probe.pictorial
    if correlated not in (None, True, False):
        raise ValueError(f"correlated must be None (detect it), True or False, not {correlated!r}")
    if correlated and not readable:
        raise ValueError(
            f"correlated=True needs whole images of at least {LEAST_SIDE}x{LEAST_SIDE}"
        )
    if sigma is not None and readable and correlated is not False:
        return with_known_level(reader(y, correlated), sigma.square(), correlated)
    if sigma is not None:
        measured = sigma if probe.observed is None else sigma * probe.observed
        noise = Noise.of_variance(measured.square(), 0.0)
    elif pilot is not None:
        noise = residual_noise(y - pilot)
    elif readable:
        seen, variance = reader(y, correlated), modelled_variance(physics, y)
        if variance is None:
            return seen
        counts = hasattr(physics.noise_model, "gain")
        return with_modelled_level(seen, variance, correlated, counts=counts)
    else:
        noise = _without_image(y, modelled_variance(physics, y), probe, physics)
    return where_measured(noise, y, probe.observed)


@measuring
def noise_map(y: Tensor, *, correlated: bool | None = None) -> Tensor:
    """Estimate the standard deviation of the noise at each entry of `y`, from `y` alone.

    The result is shaped like `y` and can be passed, or cropped and passed, as ``sigma=``.

    Examples
    --------
    >>> import torch
    >>> import wildtorch as wt
    >>> y = 0.1 * torch.randn(1, 1, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> round(wt.noise_map(y).mean().item(), 2)
    0.1
    """
    data = check_data(y)
    check_channels_first(data)
    found = survey(data) if is_image(data) and data.ndim == 4 else Survey()
    variance = noise_around(
        found, data, lambda view, _: describe_noise(view(data), correlated=correlated)
    ).variance
    return (box_mean(variance, 5, (-2, -1)) if is_image(data) else variance).sqrt()
