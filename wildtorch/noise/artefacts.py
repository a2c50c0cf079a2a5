"""Errors that no denoiser of zero-mean noise removes, and that the estimate may not hold."""

import math

import torch
from torch import Tensor

from wildtorch.findings import Finding, Findings
from wildtorch.tensors import inner, mean, over_channels, per_item, thinned

_STRIPES = 0.06  # of the noise's variance
_DARK = (1.6, 2.4)  # standard deviations; a Rayleigh law has its mean 1.9 of them above zero
_DARK_SHARE, _PILE, _NEAR = 0.05, 0.007, 0.35
_BRIGHT_VARIANCE = 3.2  # times the dark one; a Rician law reaches 2.3, and photons go on


def _striped(y: Tensor, along: int) -> Tensor:
    """Tell, (N,), if the two halves of each line agree on how it stands out from its neighbours."""
    signs = y.diff(n=2, dim=3 - along).sign_()
    first, second = (half.mean(along) for half in signs.chunk(2, along))
    chance = 3 / (signs.shape[along] * math.sqrt(first.shape[1]))
    return math.pi / 2 * mean(first * second) > _STRIPES + 6 * chance


def _rician(y: Tensor, pilot: Tensor, variance: Tensor) -> Tensor:
    """Tell, (N,), if dark areas crowd towards zero, yet are neither clipped there nor counts."""
    least = y.amin((1, 2, 3), keepdim=True)
    y, pilot, variance = (thinned(x) for x in (y, pilot, variance))
    height = (pilot - least) * variance.rsqrt()
    in_dark = ((height > _DARK[0]) & (height < _DARK[1])).to(y.dtype)
    in_light = (2 * (pilot - least) > (pilot - least).amax((1, 2, 3), keepdim=True)).to(y.dtype)
    dark, light = (inner(variance, where) / mean(where) for where in (in_dark, in_light))
    share = mean(in_dark)
    near = _NEAR * mean(variance).sqrt()
    gap = (y - least).masked_fill_(y == least, torch.inf).flatten(1).amin(1)
    pile = mean((y == least).to(y.dtype)) - 1 / y.shape[1:].numel()
    at_zero = (least.abs() < per_item(near, least)).flatten()
    unclipped = (pile < _PILE * share) & (gap < near)
    floor = (share > _DARK_SHARE) & (mean((height <= _DARK[0]).to(y.dtype)) < share / 2)
    return floor & (light < _BRIGHT_VARIANCE * dark) & unclipped & at_zero


def artefacts(y: Tensor, pilot: Tensor, variance: Tensor) -> Findings:
    """Look for them in pictures (N, C, H, W)."""
    grey = over_channels(y).squeeze(1)
    found = {Finding.STRIPES: _striped(grey, 1) | _striped(grey, 2)}
    return found | ({Finding.RICIAN: _rician(y, pilot, variance)} if y.shape[1] == 1 else {})
