"""The noise where the user knows its level, or has a good fit."""

from dataclasses import replace

from torch import Tensor

from wildtorch.findings import Finding
from wildtorch.noise.description import Noise
from wildtorch.noise.pictures import is_image
from wildtorch.tensors import box_mean, mean, over_channels, per_item, tiny

_PILOT_DOUBT = 0.1
_GRAIN = 0.06  # how much grain a clean picture may have, next to its contrast
_CLEARLY = 1.25  # times the variance, after all that doubt and grain explain
_MOSTLY_TEXTURE = 2.0


def residual_noise(residual: Tensor) -> Noise:
    """Let the residual of the user's pilot stand for the noise."""
    energy = residual.square()
    flat = per_item(mean(energy), energy).expand_as(energy)
    variance = box_mean(energy, 9, (-2, -1)) if is_image(energy) else flat
    return replace(
        Noise.of_variance(variance, _PILOT_DOUBT), energy=energy, mean_square=mean(energy)
    )


def _contradicts(seen: Noise, level: Tensor, factor: float = _CLEARLY) -> Tensor:
    """Tell by item whether the reading is off the variance `level` by more than a `factor`."""
    assert seen.pilot is not None
    grain = _GRAIN**2 * seen.pilot.flatten(1).var(1)
    too_low = seen.mean_square - 2 * seen.doubt - grain > factor * level
    # Where half of the pixels are clipped, two thirds of the variance are lost.
    too_high = level * (1 - 1.5 * seen.clipped) > factor * (seen.mean_square + 2 * seen.doubt)
    return too_low | too_high


def _weights(seen: Noise, variance: Tensor, tails: Tensor, lost: Tensor) -> Tensor:
    """Give each pixel its own weight under heavy tails, and its loss to clipping or outliers."""
    own = seen.variance / box_mean(seen.variance, 17, (-2, -1)).clamp(min=tiny(variance))
    weights = variance * (1 + per_item((4 * tails).clamp(max=1), own) * (own - 1))
    return weights.lerp(seen.variance, per_item(lost, weights))


def with_known_level(seen: Noise, variance: Tensor, correlated: bool | None) -> Noise:
    """Take the level from the user, and the shape of the law from the blind reading `seen`.

    The user's level weighs the optimism, so it decides gamma. It also gives the noise's energy, as
    far as a variance can: what clipping, tails, correlation or a contradiction leave open is taken
    from the reading.
    """
    assert seen.bias is not None
    told = Noise.of_variance(variance, 0.0)
    level = told.mean_square
    contradicted = _contradicts(seen, level) & (level > 0)
    # More noise than the user knows of, but no more than grain, is the picture's own texture.
    real = (contradicted | (seen.mean_square < _MOSTLY_TEXTURE * level)).to(level.dtype)
    correlation = seen.correlation * (real if correlated is None else 1)
    clipped, tails, outlying = real * seen.clipped, real * seen.tails, real * seen.outlying
    bias = seen.bias * per_item(real, seen.bias)

    # The two energies are weighed by their standard errors.
    unfit = level * (clipped + outlying + 0.1 * tails.square() + correlation.square())
    read = (unfit / unfit.hypot(seen.doubt).clamp(min=tiny(level))).square().maximum(contradicted)
    lost = (10 * (clipped + outlying)).clamp(max=1) * ~contradicted
    weights = _weights(seen, variance, tails, lost)
    return replace(
        seen,
        variance=weights.masked_fill((seen.variance == 0) & (bias != 0), 0),
        energy=over_channels(variance).lerp(seen.energy, per_item(read, seen.energy)),
        mean_square=level.lerp(seen.mean_square, lost),
        doubt=((1 - read) * told.doubt).hypot(read * seen.doubt),
        slack=read * seen.slack,
        findings={**seen.findings, Finding.SIGMA_CONTRADICTED: contradicted},
        bias=bias,
        correlation=correlation,
        tails=tails,
        outlying=outlying,
        clipped=clipped,
        anchored=(read * seen.anchored).maximum(contradicted),
    )


def with_modelled_level(
    seen: Noise, variance: Tensor, correlated: bool | None, *, counts: bool
) -> Noise:
    """Take the level from an operator's noise model, unless the reading `seen` rules it out.

    Nobody need have chosen that model: deepinv's ``Denoising()`` has one by default. The zeros and
    the tail of `counts` belong to their law, so they call for no correction.
    """
    level = mean(variance)
    ruled_out, contradicted = _contradicts(seen, level, 1.0), _contradicts(seen, level)
    variance = seen.variance.where(per_item(ruled_out, variance), variance.clamp(min=0))
    if counts:
        names = ("bias", "clipped", "tails", "outlying")
        own = {name: getattr(seen, name) for name in names}
        seen = replace(seen, **{name: x * per_item(ruled_out, x) for name, x in own.items()})
    noise = with_known_level(seen, variance, correlated)
    findings = {**noise.findings, Finding.SIGMA_CONTRADICTED: contradicted & (level > 0)}
    return replace(noise, findings=findings)
