"""Give independent signs the correlation of the noise."""

import math

import torch
from torch import Tensor

from wildtorch.noise.blocks import BAND_CENTRES, SIDE, Basis
from wildtorch.noise.image import is_colour
from wildtorch.tensors import full_precision


def _interpolation(frequencies: Tensor) -> Tensor:
    """Return the (n, 5) weights that spread band values linearly over `frequencies`."""
    centres = frequencies.new_tensor(BAND_CENTRES)
    position = (2 * SIDE * frequencies.abs()).unsqueeze(1)
    passed = ((position - centres.narrow(0, 0, 4)) / centres.diff()).clamp(0, 1)
    one = torch.ones_like(position)
    return -torch.cat([one, passed, 0 * one], 1).diff(dim=1)


def coloured(signs: Tensor, spectrum: Tensor) -> Tensor:
    """Filter `signs` to the band powers `spectrum`, (B, C, 25); the variance stays 1."""
    height, width = signs.shape[-2:]
    options = {"dtype": signs.dtype, "device": signs.device}
    down = _interpolation(torch.fft.fftfreq(height, **options))
    across = _interpolation(torch.fft.rfftfreq(width, **options))
    basis = Basis(signs, 3 if is_colour(signs) else 1)
    opponent = basis.opponent.to(signs.dtype)
    planes = signs.reshape(len(signs), -1, height, width)
    with full_precision(signs):
        if is_colour(signs):
            planes = (opponent @ planes.flatten(2)).view_as(planes)
        out = planes.new_empty(len(spectrum), *planes.shape[1:])
        for plane, bands, target in zip(
            planes.unbind(1), spectrum.unbind(1), out.unbind(1), strict=True
        ):
            power = (down @ (bands + 1e-12).log().unflatten(1, (5, 5)) @ across.T).exp_()
            # Each column but the first and the Nyquist one stands for two of the full spectrum.
            total = power.sum((1, 2)) + power.narrow(2, 1, math.ceil(width / 2) - 1).sum((1, 2))
            power *= ((bands @ basis.share.to(bands)) * height * width / total).view(-1, 1, 1)
            target.copy_(torch.fft.irfft2(torch.fft.rfft2(plane) * power.sqrt_(), (height, width)))
        del planes
        if is_colour(signs):
            out = opponent.T @ out.flatten(2)
    return out.view(len(spectrum), *signs.shape[1:])
