"""The bias of noise that was clipped to a range.

Where a share ``q`` of the pixels sits on a limit, the clean value lies ``z = -ndtri(q)`` standard
deviations inside it, and the mean of a censored Gaussian follows. No denoiser of zero-mean noise
removes that bias, so it belongs to the MSE.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from wildtorch.noise.description import Noise
from wildtorch.results import join_notes, notes_where
from wildtorch.tensors import any_true, box_mean, flags, inner, per_item

_WINDOW = 7
_LEAST_SHARE, _HEAVY_SHARE = 0.003, 0.08
_DOUBT = 0.6  # of the squared bias

CLIPPED = (
    "many pixels are clipped at the darkest or brightest value; the bias that this leaves is "
    "estimated and counted in the MSE, and the bound is widened"
)


def _bias_by_share(like: Tensor) -> Tensor:
    """Tabulate the bias, in units of the clipped noise, for each count in a window."""
    share = torch.arange(_WINDOW**2 + 1, device=like.device).to(like.dtype) / _WINDOW**2
    q = share.clamp(1e-4, 0.5)
    z = math.sqrt(2) * torch.erfinv(2 * q - 1)
    density = torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
    first = z * q + density
    second = z.square() * q + 1 - q + z * density
    # A window wholly on the limit is a flat area, not clipped noise.
    return (first / (second - first.square()).sqrt()).where((share > 0) & (share < 0.85), 0.0)


def with_clipping(noise: Noise, y: Tensor) -> Noise:
    """Add the bias of clipping to the noise of images whose values pile up at a limit."""
    flat = y.flatten(1)
    bias, clipped = None, torch.zeros_like(noise.doubt)
    for sign, limit in ((1, flat.amin(1)), (-1, flat.amax(1))):
        on_limit = y == per_item(limit, y)
        share = on_limit.flatten(1).count_nonzero(1) / flat.shape[1]
        piled = share > max(_LEAST_SHARE, 4 / flat.shape[1])
        if not any_true(piled):
            continue
        # Photon counts pile up at zero too, without bias; their next value is far away.
        gap = (flat - limit[:, None]).abs_().masked_fill_(on_limit.flatten(1), torch.inf).amin(1)
        piled &= gap < 0.3 * noise.total.sqrt()
        bias = torch.zeros_like(y) if bias is None else bias
        table = sign * _bias_by_share(y)
        for channel in range(y.shape[1]):
            local = box_mean(on_limit[:, channel].to(y.dtype), _WINDOW, (-2, -1))
            units = table[local.mul_(_WINDOW**2).round_().int()].mul_(per_item(piled, local))
            bias[:, channel].addcmul_(units, noise.variance[:, channel].sqrt())
        clipped += share * piled
    if bias is None:
        return noise
    return replace(
        noise,
        bias=bias,
        doubt=noise.doubt.hypot(_DOUBT * inner(bias, bias)),
        notes=join_notes(noise.notes, notes_where((flags(clipped > _HEAVY_SHARE), CLIPPED))),
    )
