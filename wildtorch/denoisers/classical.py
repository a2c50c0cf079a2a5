"""Convex denoisers: total variation, Tikhonov and low rank.

Each takes one strength, or one per item. They act along every axis after the channels; a (B, N)
batch is taken as B signals.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from wildtorch.tensors import strength, tiny

Function = TypeVar("Function", bound=Callable[..., Tensor])


def _batched(function: Function) -> Function:
    vars(function)["batched_gamma"] = True
    return function


def _axes(y: Tensor) -> range:
    return range(min(2, y.ndim - 1), y.ndim)


@_batched
def tv(y: Tensor, gamma: float | Tensor, *, iterations: int = 60) -> Tensor:
    """Minimise ``|x - y|^2 / 2 + gamma TV(x)`` (sums), with isotropic TV on each channel.

    Parameters
    ----------
    y
        Images (B, C, H, W), or other data (B, ...).
    gamma
        The weight of the penalty: a number, or (B,).
    iterations
        Their count is fixed, so the output is a continuous function of the input. Long flat pieces
        of a 1-D signal need a thousand or more.

    Returns
    -------
    Tensor
        The minimiser `x`, like `y`.

    References
    ----------
    Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation image
    denoising and deblurring problems", 2009.

    Examples
    --------
    >>> tv(torch.tensor([[0.0, 0.0, 1.0, 1.0]]), 0.2).round(decimals=2)
    tensor([[0.1000, 0.1000, 0.9000, 0.9000]])
    """
    axes, weight = _axes(y), strength(gamma, y).clamp(min=tiny(y) ** 0.5)
    step = 1 / (4 * len(axes))

    def primal(field: list[Tensor]) -> Tensor:
        x = y.clone()
        for part, axis in zip(field, axes, strict=True):
            rest = y.shape[axis] - 1
            x.add_(part).narrow(axis, 1, rest).sub_(part.narrow(axis, 0, rest))
        return x

    dual, ahead = ([torch.zeros_like(y) for _ in axes] for _ in range(2))
    pace = 1.0
    for _ in range(iterations):
        x = primal(ahead)
        for part, axis in zip(ahead, axes, strict=True):
            part.narrow(axis, 0, y.shape[axis] - 1).add_(x.diff(dim=axis), alpha=step)
        length = ahead[0] * ahead[0]
        for part in ahead[1:]:
            length.addcmul_(part, part)
        shrink = weight * length.clamp(min=weight * weight).rsqrt()
        new = [part * shrink for part in ahead]
        following = (1 + math.sqrt(1 + 4 * pace**2)) / 2
        ahead = [a.lerp(b, 1 + (pace - 1) / following) for a, b in zip(dual, new, strict=True)]
        dual, pace = new, following
    return primal(dual)


@_batched
def tikhonov(y: Tensor, gamma: float | Tensor) -> Tensor:
    """Minimise ``|x - y|^2 + gamma |grad x|^2`` (sums) exactly, with mirrored edges.

    Parameters
    ----------
    y
        Images (B, C, H, W), or other data (B, ...).
    gamma
        The weight of the penalty: a number, or (B,).

    Returns
    -------
    Tensor
        The minimiser `x`, like `y`.

    References
    ----------
    Wainwright, "Wild refitting for black box prediction", arXiv:2506.21460, which sets it
    against total variation.

    Examples
    --------
    >>> tikhonov(torch.tensor([[0.0, 3.0]]), 1.0).round(decimals=3)
    tensor([[1., 2.]])
    """
    axes = tuple(_axes(y))
    mirrored = y.to(torch.promote_types(y.dtype, torch.float32))
    roughness = mirrored.new_zeros(())
    for axis in axes:
        mirrored = torch.cat([mirrored, mirrored.flip(axis)], axis)
        size = y.shape[axis]
        count = size + 1 if axis == axes[-1] else 2 * size
        angles = torch.arange(count, dtype=mirrored.dtype, device=y.device) * (math.pi / size)
        roughness = roughness + (2 - 2 * angles.cos()).view(-1, *[1] * (y.ndim - 1 - axis))
    spectrum = torch.fft.rfftn(mirrored, dim=axes) / (1 + strength(gamma, mirrored) * roughness)
    x = torch.fft.irfftn(spectrum, [2 * y.shape[axis] for axis in axes], dim=axes)
    for axis in axes:
        x = x.narrow(axis, 0, y.shape[axis])
    return x.to(y.dtype).contiguous()


@_batched
def low_rank(y: Tensor, radius: float | Tensor) -> Tensor:
    """Project each matrix, in the last two axes, onto the nuclear-norm ball of that `radius`.

    Parameters
    ----------
    y
        Matrices (B, ..., M, N).
    radius
        The largest sum of singular values: a number, or (B,).

    Returns
    -------
    Tensor
        The projections, like `y`.

    References
    ----------
    Wainwright, "Wild refitting for black box prediction", arXiv:2506.21460, which uses it for
    structure from motion.

    Examples
    --------
    >>> low_rank(torch.diag(torch.tensor([3.0, 1.0]))[None], 1.0)[0].diag()
    tensor([1., 0.])
    """
    if y.ndim < 3:
        raise ValueError(f"low_rank takes matrices (B, ..., M, N), not shape {tuple(y.shape)}")
    left, values, right = torch.linalg.svd(y, full_matrices=False)
    ranks = torch.arange(1, values.shape[-1] + 1, device=y.device)
    threshold = ((values.cumsum(-1) - strength(radius, values)) / ranks).amax(-1, keepdim=True)
    return (left * (values - threshold.clamp(min=0)).clamp(min=0).unsqueeze(-2)) @ right
