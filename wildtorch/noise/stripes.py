"""Stripes along rows or columns, which no denoiser of zero-mean noise removes."""

import math

from torch import Tensor

from wildtorch.tensors import mean, over_channels

_LEAST_SHARE = 0.06  # of the noise's variance


def _striped(y: Tensor, along: int) -> Tensor:
    """Tell, (N,), if the two halves of each line agree on how it stands out from its neighbours."""
    signs = y.diff(n=2, dim=3 - along).sign_()
    first, second = (half.mean(along) for half in signs.chunk(2, along))
    chance = 3 / (signs.shape[along] * math.sqrt(first.shape[1]))
    return math.pi / 2 * mean(first * second) > _LEAST_SHARE + 6 * chance


def has_stripes(y: Tensor) -> Tensor:
    """Tell, (N,), which of the pictures (N, C, H, W) have them."""
    grey = over_channels(y).squeeze(1)
    return _striped(grey, 1) | _striped(grey, 2)
