"""From the data and whatever the user knows, pick the source of the noise estimate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.physics import MeasurementLayout, measurement_layout
from wildtorch.blackbox.traits import lineage
from wildtorch.checks import check_channels_first, check_data
from wildtorch.noise.description import Noise, concatenated
from wildtorch.noise.generic import generic_noise
from wildtorch.noise.given import residual_noise, with_known_level, with_modelled_level
from wildtorch.noise.network import ImageNoise, blind_noise
from wildtorch.noise.physics import (
    masked_noise,
    modelled_noise,
    modelled_variance,
    spare_noise,
    where_measured,
)
from wildtorch.precision import measuring
from wildtorch.preprocess.anomalies import Anomalies, detect_anomalies, union
from wildtorch.preprocess.channels import Layout, Part, split
from wildtorch.tensors import LEAST_SIDE, box_mean, is_image, tiny
from wildtorch.transfer import take

Extract = Callable[[Tensor], Tensor]  # takes the same pixels from anything like the data
Source = Callable[[Extract, Sequence[int]], Noise]  # estimates an extract of the items listed


def _assembled(noises: list[Noise], parts: list[Part], like: Tensor, layout: Layout) -> Noise:
    """Put the noise of one picture together; its parts have a say by their noise energy."""
    energies = torch.cat([noise.mean_square for noise in noises])
    shares = energies / energies.sum().clamp(min=tiny(like))
    changed: dict[str, Any] = {}
    for name in noises[0].tensors():
        values = [getattr(noise, name) for noise in noises]
        if name in noises[0].MAPS:
            whole = torch.empty_like(like)
            for part, value in zip(parts, values, strict=True):
                whole[part.index] = value
            changed[name] = whole.mean(1, True) if name in ("energy", "pilot_error") else whole
        elif name in ("mean_square", "energy_se"):
            changed[name] = sum(values) / len(values)
        else:
            changed[name] = sum(s * value for s, value in zip(shares, values, strict=True))
    if (spectrum := changed.get("spectrum")) is not None:
        # The planes of a mosaic are interleaved, so their spectra are not the picture's.
        spectrum = torch.ones_like(spectrum) if layout is Layout.MOSAIC else spectrum
        changed["spectrum"] = spectrum.expand(-1, like.shape[1], -1, -1)
    findings = {key: found.any(0, True) for key, found in concatenated(noises).findings.items()}
    return replace(noises[0], findings=findings, **changed)


def _by_parts(y: Tensor, item: int, layout: Layout, filled: Extract, source: Source) -> Noise:
    def extract(part: Part) -> Extract:
        return lambda x: take(filled(x), [item])[part.index].contiguous()

    parts = split(range(y.shape[1]), layout)
    noises = [source(extract(part), [item]) for part in parts]
    return noises[0] if len(parts) == 1 else _assembled(noises, parts, take(y, [item]), layout)


def noise_around(anomalies: Anomalies, y: Tensor, source: Source) -> Noise:
    """Estimate the noise of a batch around its anomalies. `y` is the batch as the model gets it.

    Pixels that are ignored are filled for the estimate, and then given no noise. A mosaic or
    unequal channels are estimated part by part.
    """
    filled: Extract = anomalies.ignored or (lambda x: x)
    if anomalies.layouts:
        layouts = enumerate(anomalies.layouts)
        noise = concatenated([_by_parts(y, item, own, filled, source) for item, own in layouts])
    else:
        noise = source(filled, range(len(y)))
    if anomalies.ignored is not None:
        noise = noise.without_noise_at(anomalies.ignored.where, y)
    left_out = union(anomalies.masked, anomalies.extreme)
    findings = {**noise.findings, **anomalies.findings(y.device)}
    return replace(noise, findings=findings, counted=None if left_out is None else ~left_out)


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
    networks: Callable[[Tensor, bool | None], ImageNoise] = blind_noise,
) -> Noise:
    """Estimate the noise of `y`: by `sigma`, else `pilot`, else a noise model, else blindly.

    The first two are like `y`, and already checked. Images go to `networks`.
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
        return with_known_level(networks(y, correlated), sigma.square(), correlated)
    if sigma is not None:
        measured = sigma if layout.observed is None else sigma * layout.observed
        noise = Noise.of_variance(measured.square(), 0.0)
    elif pilot is not None:
        noise = residual_noise(y - pilot)
    elif whole_images:
        blind, variance = networks(y, correlated), modelled_variance(physics, y)
        if variance is None:
            return blind
        counts = hasattr(physics.noise_model, "gain")
        return with_modelled_level(blind, variance, correlated, counts=counts)
    else:
        noise = _without_image(y, modelled_variance(physics, y), layout, physics)
    return where_measured(noise, y, layout.observed)


@measuring
def noise_map(y: Tensor, *, correlated: bool | None = None) -> Tensor:
    """Estimate the standard deviation of the noise at each entry of `y`, from `y` alone.

    Parameters
    ----------
    y
        Noisy images (B, C, H, W), or other data (B, ...).
    correlated
        As in `estimate`.

    Returns
    -------
    Tensor
        Like `y`. It can be passed, or cropped and passed, as ``sigma=``.

    References
    ----------
    ``weights/README.md`` describes the two networks that estimate the noise of images.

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
    found = detect_anomalies(data) if is_image(data) and data.ndim == 4 else Anomalies()
    variance = noise_around(
        found, data, lambda extract, _: estimate_noise(extract(data), correlated=correlated)
    ).variance
    return (box_mean(variance, 5, (-2, -1)) if is_image(data) else variance).sqrt()
