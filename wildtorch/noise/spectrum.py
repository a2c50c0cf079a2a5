"""Noise spectra, as powers at a grid of knots, for brightness and two kinds of chroma."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.transfer import constant, table

KNOTS = (0.0, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2)  # cycles per pixel
_GAPS = tuple(high - low for low, high in pairwise(KNOTS))
_FAINT = 0.02  # of the noise's standard deviation
OPPONENT = tuple(
    tuple(value / math.hypot(*row) for value in row) for row in ((1, 1, 1), (1, 0, -1), (1, -2, 1))
)


def opponent(x: Tensor, *, inverse: bool = False) -> Tensor:
    """Rotate (..., 3, H, W) from red, green and blue to brightness and chroma."""
    matrix = table(OPPONENT, x)
    return ((matrix.T if inverse else matrix) @ x.flatten(-2)).view(x.shape)


def _tents(frequencies: Tensor) -> Tensor:
    """Return the (n, knots) weights that interpolate linearly from the knots to `frequencies`."""
    starts, gaps = table((KNOTS[:-1], _GAPS), frequencies)
    passed = ((frequencies.abs().unsqueeze(1) - starts) / gaps).clamp(0, 1)
    one = torch.ones_like(frequencies).unsqueeze(1)
    return -passed.diff(dim=1, prepend=one, append=0 * one)


def _axes(
    height: int, width: int, averaging: bool, dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    down = _tents(torch.fft.fftfreq(height, dtype=dtype, device=device))
    across = _tents(torch.fft.rfftfreq(width, dtype=dtype, device=device))
    return [x / x.sum(0).clamp(min=1e-3) if averaging else x for x in (down, across)]


def measured(planes: Tensor) -> Tensor:
    """Average the periodogram of (..., H, W) around each knot; white noise gives its variance."""
    down, across = constant(_axes, planes, *planes.shape[-2:], True)
    power = torch.view_as_real(torch.fft.rfft2(planes, norm="ortho")).square().sum(-1)
    return down.T @ power @ across


def softened(spectrum: Tensor, degree: Tensor) -> Tensor:
    """Go from a flat spectrum to `spectrum` as `degree`, (B,), goes to 1; empty planes stay so."""
    used = spectrum.amax((2, 3), keepdim=True).sign()
    flat = used / used.mean(1, keepdim=True).clamp(min=1 / used.shape[1])
    return flat.lerp(spectrum, degree.view(-1, 1, 1, 1))


def coloured(signs: Tensor, spectrum: Tensor) -> Tensor:
    """Filter `signs`, (draws, B, ...), to a spectrum (B, planes, knots, knots), at variance 1.

    The three planes of an RGB image are brightness and chroma. Other planes are channels or slices.
    """
    size, colour = signs.shape[-2:], signs.ndim == 5 and signs.shape[2] == 3
    planes = signs.reshape(*signs.shape[:2], -1, *size)
    down, across = constant(_axes, signs, *size, False)
    gain = (down @ (spectrum + 1e-12).log().mul_(0.5) @ across.T).exp_()
    planes = torch.fft.rfft2(opponent(planes) if colour else planes) * gain
    del gain
    planes = torch.fft.irfft2(planes, size)
    planes = opponent(planes, inverse=True) if colour else planes
    dims = (2, 3, 4) if colour else (3, 4)
    length = torch.linalg.vector_norm(planes, dim=dims, keepdim=True)
    planes /= length / math.sqrt(planes.shape[dims[0] :].numel())
    return planes.view(*planes.shape[:2], *signs.shape[2:])


def surrogates(signs: Tensor, residual: Tensor, spectrum: Tensor) -> Tensor:
    """Do as `coloured`, but keep the fine structure of a `residual`'s own spectrum, (B, ...).

    Knots miss narrow bands, slanted ones and the covariance between colours. The residual has them
    all, so it gets random phases from the `signs`, the same for all its channels, and is then
    filtered from its own smooth spectrum to the noise's. See Theiler et al., "Testing for
    nonlinearity in time series: the method of surrogate data", Physica D 58, 1992.
    """
    size, colour = residual.shape[-2:], residual.ndim == 4 and residual.shape[1] == 3
    planes = residual.reshape(len(residual), -1, *size)
    seen = measured(opponent(planes) if colour else planes)
    drawn = signs.reshape(*signs.shape[:2], -1, *size)
    phases = torch.view_as_real(torch.fft.rfft2(drawn.narrow(2, 0, 1) if colour else drawn))
    phases = torch.view_as_complex(F.normalize(phases, dim=-1))
    scrambled = torch.fft.irfft2(torch.fft.rfft2(planes) * phases, size)
    # A faint white part serves where the residual has nothing at all.
    scrambled = scrambled.add_(drawn, alpha=_FAINT).view(len(signs), *residual.shape)
    return coloured(scrambled, spectrum / (seen + _FAINT**2))
