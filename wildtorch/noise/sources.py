"""From the data and whatever the user knows, pick the source of the noise's description."""

from collections.abc import Callable

from torch import Tensor

from wildtorch.blackbox.guard import measuring
from wildtorch.checks import check_channels_first, check_data
from wildtorch.noise.blind import blind_noise
from wildtorch.noise.description import Noise
from wildtorch.noise.generic import generic_noise
from wildtorch.noise.given import residual_noise, with_known_level
from wildtorch.noise.masked import masked_noise
from wildtorch.noise.pictures import LEAST_SIDE, is_image
from wildtorch.noise.surveyed import noise_around
from wildtorch.survey.survey import Survey, survey
from wildtorch.tensors import box_mean


def describe_noise(
    y: Tensor,
    *,
    sigma: Tensor | None = None,
    pilot: Tensor | None = None,
    correlated: bool | None = None,
    observed: Tensor | None = None,
    reader: Callable[[Tensor, bool | None], Noise] = blind_noise,
) -> Noise:
    """Describe the noise of `y`: by `sigma` if given, else by `pilot`, else blindly.

    Both are like `y`, and already checked. Images go to `reader`.
    """
    readable = is_image(y) and observed is None
    if correlated not in (None, True, False):
        raise ValueError(f"correlated must be None (detect it), True or False, not {correlated!r}")
    if correlated and not readable:
        raise ValueError(
            f"correlated=True needs whole images of at least {LEAST_SIDE}x{LEAST_SIDE}"
        )
    if sigma is not None:
        variance = sigma.square()
        if readable and correlated is not False:
            return with_known_level(reader(y, correlated), variance, correlated)
        return Noise.of_variance(variance if observed is None else variance * observed, 0.0)
    if pilot is not None:
        return residual_noise(y - pilot)
    if observed is not None:
        return masked_noise(y, observed)
    return reader(y, correlated) if readable else generic_noise(y)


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
