"""From the data and whatever the user knows, pick the source of the noise estimate."""

from typing import Any

from torch import Tensor

from wildtorch.blackbox.physics import MeasurementLayout, measurement_layout
from wildtorch.blackbox.traits import lineage
from wildtorch.checks import check_channels_first, check_data
from wildtorch.noise.around import anomalies_of, noise_around
from wildtorch.noise.blind import blind_noise
from wildtorch.noise.description import Noise
from wildtorch.noise.generic import generic_noise
from wildtorch.noise.given import residual_noise, with_known_level, with_modelled_level
from wildtorch.noise.physics import (
    masked_noise,
    modelled_noise,
    modelled_variance,
    spare_noise,
    where_measured,
)
from wildtorch.noise.profile import Network, Profile, check_profile, network_of
from wildtorch.precision import measuring
from wildtorch.preprocess.anomalies import Anomalies
from wildtorch.tensors import LEAST_SIDE, box_mean, is_image

_SHIPPED = network_of(None, blind_noise)


def _without_image(
    y: Tensor, variance: Tensor | None, layout: MeasurementLayout, physics: Any
) -> Noise:
    """Describe data that are no whole image, given the variance of any noise model."""
    if variance is not None:
        return modelled_noise(variance, y, layout)
    if not layout.pictorial and (y.ndim >= 4 or ("deepinv", "Physics") in lineage(physics)):
        return spare_noise(y, layout.observed)
    return generic_noise(y) if layout.observed is None else masked_noise(y, layout.observed)


def estimate_noise(
    y: Tensor,
    *,
    sigma: Tensor | None = None,
    pilot: Tensor | None = None,
    correlated: bool | None = None,
    physics: Any = None,
    network: Network = _SHIPPED,
) -> Noise:
    """Estimate the noise of `y`: by `sigma`, else `pilot`, else a noise model, else blindly.

    The first two are like `y`, and already checked. Images go to `network`.
    """
    layout = measurement_layout(physics, y)
    whole_images = is_image(y) and layout.observed is None and layout.pictorial
    if correlated not in (None, True, False):
        raise ValueError(f"correlated must be None (detect it), True or False, not {correlated!r}")
    if correlated and not whole_images:
        raise ValueError(
            f"correlated=True needs whole images of at least {LEAST_SIDE}x{LEAST_SIDE}"
        )
    if sigma is not None and whole_images and correlated is not False:
        return with_known_level(network(y, correlated), sigma.square(), correlated)
    if sigma is not None:
        measured = sigma if layout.observed is None else sigma * layout.observed
        noise = Noise.of_variance(measured.square(), 0.0)
    elif pilot is not None:
        noise = residual_noise(y - pilot)
    elif whole_images:
        blind, variance = network(y, correlated), modelled_variance(physics, y)
        if variance is None:
            return blind
        counts = hasattr(physics.noise_model, "gain")
        return with_modelled_level(blind, variance, correlated, counts=counts)
    else:
        noise = _without_image(y, modelled_variance(physics, y), layout, physics)
    return where_measured(noise, y, layout.observed)


@measuring
def noise_map(
    y: Tensor, *, correlated: bool | None = None, profile: Profile | None = None
) -> Tensor:
    """Estimate the standard deviation of the noise at each entry of `y`, from `y` alone.

    Parameters
    ----------
    y
        Noisy images (B, C, H, W), or other data (B, ...).
    correlated, profile
        As in `estimate`.

    Returns
    -------
    Tensor
        Like `y`. It can be passed, or cropped and passed, as ``sigma=``.

    References
    ----------
    ``weights/README.md`` describes the network that estimates the noise of images.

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
    check_profile(profile)
    network = network_of(profile, blind_noise)
    found = anomalies_of(data, None, profile) if is_image(data) and data.ndim == 4 else Anomalies()
    variance = noise_around(
        found,
        data,
        lambda extract: estimate_noise(extract(data), correlated=correlated, network=network),
    ).variance
    return (box_mean(variance, 5, (-2, -1)) if is_image(data) else variance).sqrt()
