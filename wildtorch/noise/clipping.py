"""The bias of noise that was clipped to a range.

Where a share ``q`` of the pixels sits on a limit, the clean value lies ``z = -ndtri(q)`` standard
deviations inside it, and the mean of a censored Gaussian follows. No denoiser of zero-mean noise
removes that bias, so it belongs to the MSE.
"""

import math

import torch
from torch import Tensor

from wildtorch.tensors import box_mean
from wildtorch.transfer import constant

_WINDOW = 7
_STEPS = 20 * _WINDOW**2  # of the table of biases
_LEAST_SHARE = 0.003
_FLAT_SHARE = 0.85  # a window that lies this much on the limit is a flat area, not clipped noise
_COUNT_GAP = 0.3  # standard deviations


def _biases(dtype: torch.dtype, device: torch.device) -> Tensor:
    """List the bias, in units of the clipped noise, for equal steps of the share."""
    share = torch.arange(_STEPS + 1, dtype=dtype, device=device) / _STEPS
    q = share.clamp(1e-4, 0.5)
    z = math.sqrt(2) * torch.erfinv(2 * q - 1)
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    first = z * q + density
    second = z * first + 1 - q
    return (first * (second - first.square()).rsqrt()).where(share < _FLAT_SHARE, 0.0) * (share > 0)


def limits(y: Tensor) -> Tensor:
    """Stack the least and the greatest value that each channel can take, as (2, N, C, 1, 1).

    Channels share the picture's extremes, unless their values pile up at extremes of their own, as
    they do after a normalisation by channel.
    """
    low, high = y.amin((2, 3), keepdim=True), y.amax((2, 3), keepdim=True)
    own = torch.stack([low, high])
    if y.shape[1] == 1:
        return own
    piled = (y == own).sum((3, 4), keepdim=True) > max(int(_LEAST_SHARE * y.shape[2:].numel()), 4)
    return own.where(piled, torch.stack([low.amin(1, True), high.amax(1, True)]))


def clipping(y: Tensor, variance: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bias of pictures whose values pile up at the `limits` given, and their shares.

    The shares have a leading axis, for the lower and the upper limit.
    """
    dims = (2, 3, 4)
    inward = (y - ends).abs_()
    on_limit = inward == 0
    # Photon counts pile up at zero too, without bias; their next value is far away.
    gap = inward.masked_fill_(on_limit, torch.inf).amin(dims, keepdim=True)
    close = (gap / _COUNT_GAP).square() < variance.mean((1, 2, 3), keepdim=True)
    on_limit = (on_limit & close).to(y.dtype)
    piled = on_limit.mean(dims, keepdim=True) > max(_LEAST_SHARE, 4 / y.shape[1:].numel())
    share = box_mean(on_limit * piled, _WINDOW, (-2, -1))
    upward, downward = constant(_biases, y)[(_STEPS * share).round_().long()].unbind()
    return (upward - downward) * variance.sqrt(), share


def clipped_share(shares: Tensor) -> Tensor:
    """Add up the shares that `clipping` gives, to (N,); flat areas are not clipped noise."""
    return (shares * (shares < _FLAT_SHARE)).sum(0).mean((1, 2, 3))
