"""The wild estimate as a training loss."""

from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.rounding import coarsest
from wildtorch.blackbox.training import call_once, call_pair
from wildtorch.checks import (
    Sigma,
    check_batch,
    check_sigma,
    check_without_waiting,
    require_without_waiting,
)
from wildtorch.frames.align import COPY, OTHER_SCENE, compared
from wildtorch.noise.brief import brief_noise
from wildtorch.noise.repeated import twin_noise
from wildtorch.noise.sources import describe_noise
from wildtorch.precision import full_precision
from wildtorch.risk.mse import Forms
from wildtorch.risk.options import STEP
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.risk.twin import check_twin
from wildtorch.tensors import over_channels, per_item, tiny
from wildtorch.wild.signs import draw_key, make_signs

_NEAR = 0.3  # of the pilot's error: the squared distance from it at which both forms weigh the same


@torch.no_grad()
def _pose(
    data: Tensor,
    sigma: Sigma,
    correlated: bool | None,
    physics: Any,
    generator: torch.Generator | None,
    rounding: float,
) -> tuple[Problem, Tensor, Tensor]:
    """Return the problem, signs that differ from item to item, and the length of the step.

    There is no survey, which would wait for the device, and no wild step through the pilot, which
    would only add a constant.
    """
    level = None if sigma is None else check_sigma(sigma, data, reading=False)
    largest = data.flatten(1).abs().amax(1)
    check_without_waiting(largest, level if isinstance(sigma, Tensor) else None)
    key = draw_key(generator, data.device, there=True)
    noise = describe_noise(
        data, sigma=level, correlated=correlated, physics=physics, reader=brief_noise
    )
    problem = Problem(data, noise, key, 1, range(len(data)), STEP)
    signs = problem.filtered(make_signs(key, data.shape, data.dtype)).squeeze(0)
    # The step is a whole number of the spacing of the largest values, or rounding would change it.
    spacing = per_item(rounding * largest.clamp(min=tiny(data) ** 0.25).log2().floor().exp2(), data)
    return problem, signs, (STEP * noise.variance.sqrt() / spacing).round().clamp(min=1) * spacing


def _steadied(forms: Forms, pilot_error: Tensor | None) -> Tensor:
    """Return the estimate, with a gradient that leans on the pilot while the model is behind it.

    SURE's gradient carries the images' own noise, which no choice of signs takes out. That of the
    distance ``D = |f - m|^2`` from the pilot is free of it, but drags a better model down. So SURE
    gets the greater of two weights. One is ``1 / (1 + (D / 0.3 V)^2)``, for a model near the pilot.
    The other rises from 0 to 1 as the model's share in its best mix with the pilot,
    ``(D + V - MSE) / 2 D``, goes from 1/4 to 3/4.
    """
    estimate = forms.local.mean()
    if forms.steady is None or pilot_error is None:
        return estimate
    steady, own = forms.steady.mean(), pilot_error.mean().clamp(min=tiny(estimate))
    distance = steady.detach() - own
    near = (own / own.hypot(distance / _NEAR)).square()
    ahead = ((steady - estimate).detach() / distance - 0.5).clamp(0, 1)
    guide = steady.lerp(estimate, near.fmax(ahead))
    return guide + (estimate - guide).detach()


@torch.no_grad()
def _pose_with(twin: Tensor, data: Tensor, sigma: Sigma, physics: Any) -> Problem:
    """Align the twins. A plain patch can pass for a false one, so only a whole batch is refused."""
    twin = check_twin(twin, data, sigma=sigma)
    check_without_waiting(data.flatten(1).abs().amax(1), None)
    require_without_waiting(twin.isfinite().all(), "twin holds NaN or infinite values")
    aligned, like = compared(data, twin, pictorial=physics is None)
    require_without_waiting(~like.copy.all(), COPY)
    require_without_waiting(~like.other.all(), OTHER_SCENE)
    noise = twin_noise(data, aligned.frame, aligned.valid, aligned.leftover)
    return Problem(data, noise, data.new_zeros(1, dtype=torch.long), 1, range(len(data)), STEP)


def _twin_loss(fit: Tensor, problem: Problem) -> Tensor:
    fit = fit.to(problem.y.dtype)
    local = Forms.of(fit, Response.by_twin(fit, problem).optimism, problem).local
    return local.mean() / problem.noise.share.mean()


def loss_of(
    model: Model,
    y: Tensor,
    output: Tensor | None,
    sigma: Sigma,
    correlated: bool | None,
    physics: Any,
    generator: torch.Generator | None,
    twin: Tensor | None,
) -> Tensor:
    """Compute `wild_loss`, with the model's `output` for `y` if the caller has it already."""
    data = check_batch(y)
    if twin is not None:
        with full_precision(y.device):
            problem = _pose_with(twin, data, sigma, physics)
        fit = call_once(model, y.detach(), physics, output)
        with full_precision(y.device):
            return _twin_loss(fit, problem)
    rounding = coarsest(y)
    with full_precision(y.device):
        problem, signs, step = _pose(data, sigma, correlated, physics, generator, rounding)
        moved = problem.moved(signs, step).to(y.dtype)
    fit, moved = (x.to(step.dtype) for x in call_pair(model, y.detach(), moved, physics, output))
    with full_precision(y.device):
        optimism = over_channels(problem.noise.variance * signs * (moved - fit) / step)
        return _steadied(Forms.of(fit, optimism, problem), problem.noise.pilot_error)


def wild_loss(
    model: Model,
    y: Tensor,
    *,
    sigma: Sigma = None,
    correlated: bool | None = None,
    physics: Any = None,
    generator: torch.Generator | None = None,
    twin: Tensor | None = None,
) -> Tensor:
    """Return the estimated MSE of ``model(y)`` over the batch, as a differentiable scalar.

    The noise is read from `y` alone and carries no gradient, so the model cannot lower the loss
    by changing it. The model runs twice, in the mode that it is in. The value can be negative on
    a small batch. While the model is far from the blind network's fit, the gradient is mostly that
    of the distance from this fit, which is much steadier. The options are those of `estimate`.

    With a `twin` the model runs once, and the gradient is that of Noise2Noise on aligned frames.

    Nothing is read back from the device, and the call compiles with ``fullgraph=True``. So NaN in
    `y` is refused only on the CPU; elsewhere it gives a NaN loss.

    Examples
    --------
    >>> import wildtorch as wt
    >>> net = torch.nn.Conv2d(1, 1, 3, padding=1)
    >>> wt.wild_loss(net, torch.rand(4, 1, 32, 32)).backward()
    >>> net.weight.grad.shape
    torch.Size([1, 1, 3, 3])
    """
    return loss_of(model, y, None, sigma, correlated, physics, generator, twin)
