"""The noise that further frames of the scene show. No law is assumed, but for clipping."""

import math
from dataclasses import replace

from torch import Tensor

from wildtorch.findings import Finding
from wildtorch.frames.average import Scatter
from wildtorch.noise.clipping import BIAS_DOUBT, HEAVILY_CLIPPED, clipped_share, clipping, limits
from wildtorch.noise.description import Noise
from wildtorch.noise.pictures import is_image
from wildtorch.tensors import box_mean, inner, mean, off_median, over_channels, per_item, tiny

_WINDOW = 5
_MOST_GAIN = 2.0
_FAR, _TIE = 2.5, 0.1  # times the typical noise nearby
_ALONE, _DENSE = 0.65, 0.7  # shares


def _around(x: Tensor, size: int = _WINDOW) -> Tensor:
    return box_mean(x, size, (-2, -1) if x.ndim >= 4 else (-1,))


def _centre(y: Tensor, twin: Tensor) -> Tensor:
    """Guess the scene by a rule that treats both frames alike, and keeps none of their noise.

    Then ``(y - centre) (y - twin)`` is the energy that the first frame's noise really drew, also
    when an outlier or a shorter exposure makes it differ from the twin's.
    """
    middle, half = (y + twin) / 2, (y - twin) / 2
    fine, noise = middle - _around(middle), half - _around(half)
    ratio = _around(noise.square()) / _around(fine.square()).clamp(min=tiny(y))
    share = (2 * ratio).clamp(max=1)  # it is small at edges, which would only add to the error
    gain = mean(half.square()) / inner(half, share * noise).clamp(min=tiny(y))
    return middle - per_item(gain.clamp(1, _MOST_GAIN), y) * share * fine


def _described(
    y: Tensor, samples: Tensor, squares: Tensor, energy: Tensor, counted: Tensor, leftover: Tensor
) -> Noise:
    """Describe noise whose `squares` are unbiased for each entry's variance."""
    level, variance = mean(squares), _around(squares, 2 * _WINDOW - 1) * counted
    leftover = mean(leftover * counted).clamp(min=0)
    level = mean(energy).clamp(level / 8, 2 * level)
    variance = variance * per_item(level / mean(variance).clamp(min=tiny(y)), y)
    return replace(
        Noise.of_variance(variance, 0.0),
        energy=over_channels(energy),
        doubt=leftover,
        counted=counted,
        samples=samples,
        leftover=leftover,
    )


def _with_clipping(noise: Noise, frame: Tensor, variance: Tensor) -> Noise:
    """Add the bias that all frames share, from the pixels of one that lie on a limit."""
    if frame.ndim != 4 or not is_image(frame):
        return noise
    bias, shares = clipping(frame, variance, limits(frame))
    own, clipped = mean(bias.square()), clipped_share(shares)
    return replace(
        noise,
        bias=bias,
        mean_square=noise.mean_square + own,
        doubt=noise.doubt.hypot(BIAS_DOUBT * own),
        clipped=clipped,
        findings={Finding.CLIPPED: clipped > HEAVILY_CLIPPED},
    )


def twin_noise(y: Tensor, twin: Tensor, counted: Tensor, leftover: Tensor) -> Noise:
    """Describe the noise of `y` by an aligned second frame."""
    twin = twin.where(counted, y)
    centre, sample = _centre(y, twin), (y - twin) / math.sqrt(2)
    energy = (y - centre) * (y - twin)
    noise = _described(y, sample, sample.square(), energy, counted, leftover / 2)
    return _with_clipping(replace(noise, centre=centre), y, noise.variance)


def _outliers(y: Tensor, error: Tensor) -> Tensor:
    """Find what lone far values have added to a mean: as much as to its standard `error`."""
    typical = math.sqrt(math.pi / 2) * _around(error, 2 * _WINDOW - 1)
    # Under correlation a far value is not alone, and among sparse counts each would be one.
    lone = off_median(error) > _ALONE * error
    dense = _around((error > _TIE * typical).to(y.dtype), 2 * _WINDOW - 1) > _DENSE
    return error * ((error > _FAR * typical) & lone & dense) * off_median(y).sign()


def mean_noise(y: Tensor, scatter: Scatter, counted: Tensor) -> Noise:
    """Describe the noise of a mean of frames by their differences."""
    squares, samples = scatter.variance * counted, scatter.samples * counted
    noise = _described(y, samples, squares, squares, counted, scatter.leftover)
    noise = replace(noise, outliers=_outliers(y, squares.sqrt()))
    return _with_clipping(noise, scatter.first, scatter.count * noise.variance)
