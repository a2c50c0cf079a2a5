"""Noise spectra, as powers at a grid of knots, for brightness and two kinds of chroma."""

import math
from itertools import pairwise

import torch
from torch import Tensor

KNOTS = (0.0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2)  # cycles per pixel
OPPONENT = [
    [value / math.hypot(*row) for value in row] for row in ((1, 1, 1), (1, 0, -1), (1, -2, 1))
]


def opponent(x: Tensor, *, inverse: bool = False) -> Tensor:
    """Rotate (B, 3, ...) from red, green and blue to brightness and chroma."""
    matrix = torch.tensor(OPPONENT, dtype=x.dtype, device=x.device)
    return ((matrix.T if inverse else matrix) @ x.flatten(2)).view(x.shape)


def _tents(frequencies: Tensor) -> Tensor:
    """Return the (n, knots) weights that interpolate linearly from the knots to `frequencies`."""
    rows = [KNOTS[:-1], [high - low for low, high in pairwise(KNOTS)]]
    starts, gaps = torch.tensor(rows, dtype=frequencies.dtype, device=frequencies.device)
    passed = ((frequencies.abs().unsqueeze(1) - starts) / gaps).clamp(0, 1)
    one = torch.ones_like(frequencies).unsqueeze(1)
    return -passed.diff(dim=1, prepend=one, append=0 * one)


def _axes(like: Tensor) -> tuple[Tensor, Tensor]:
    options = {"dtype": like.dtype, "device": like.device}
    return (
        _tents(torch.fft.fftfreq(like.shape[-2], **options)),
        _tents(torch.fft.rfftfreq(like.shape[-1], **options)),
    )


def measured(planes: Tensor) -> Tensor:
    """Average the periodogram of (..., H, W) around each knot; white noise gives its variance."""
    down, across = (tents / tents.sum(0).clamp(min=1e-3) for tents in _axes(planes))
    power = torch.view_as_real(torch.fft.rfft2(planes, norm="ortho")).square().sum(-1)
    return down.T @ power @ across


def softened(spectrum: Tensor, degree: Tensor) -> Tensor:
    """Go from a flat spectrum to `spectrum` as `degree`, (B,), goes to 1; empty planes stay so."""
    used = (spectrum.amax((2, 3), keepdim=True) > 0).to(spectrum.dtype)
    flat = used * used.shape[1] / used.sum(1, keepdim=True).clamp(min=1)
    return flat.lerp(spectrum, degree.view(-1, 1, 1, 1))


def coloured(signs: Tensor, spectrum: Tensor) -> Tensor:
    """Filter `signs` to the shape of `spectrum`, (B, planes, knots, knots); the variance stays 1.

    The three planes of an RGB image are brightness and chroma. Other planes are channels or slices.
    """
    size, colour = signs.shape[-2:], signs.ndim == 4 and signs.shape[1] == 3
    planes = signs.reshape(len(signs), -1, *size)
    down, across = _axes(signs)
    gain = (down @ (spectrum + 1e-12).log() @ across.T).mul_(0.5).exp_()
    planes = torch.fft.rfft2(opponent(planes) if colour else planes) * gain
    del gain
    planes = torch.fft.irfft2(planes, size)
    planes = opponent(planes, inverse=True) if colour else planes
    dims = (1, 2, 3) if colour else (2, 3)
    scale = math.sqrt(math.prod(planes.shape[dim] for dim in dims))
    planes *= scale / torch.linalg.vector_norm(planes, dim=dims, keepdim=True)
    return planes.view(len(spectrum), *signs.shape[1:])
