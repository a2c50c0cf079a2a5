"""The wild estimate as a training loss."""

from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.rounding import coarsest
from wildtorch.blackbox.training import call_pair
from wildtorch.checks import Sigma, check_batch, check_sigma, check_without_waiting
from wildtorch.noise.brief import brief_noise
from wildtorch.noise.sources import describe_noise
from wildtorch.risk.mse import Forms
from wildtorch.risk.options import STEP
from wildtorch.risk.problem import Problem
from wildtorch.tensors import over_channels, per_item, tiny
from wildtorch.wild.signs import draw_key, make_signs


@torch.no_grad()
def _pose(
    y: Tensor,
    sigma: Sigma,
    correlated: bool | None,
    physics: Any,
    generator: torch.Generator | None,
) -> tuple[Problem, Tensor, Tensor]:
    """Return the problem, signs that differ from item to item, and the length of the step.

    There is no survey, which would wait for the device, and no wild step through the pilot, which
    would only add a constant.
    """
    data = check_batch(y)
    level = None if sigma is None else check_sigma(sigma, data, reading=False)
    largest = data.flatten(1).abs().amax(1)
    check_without_waiting(largest, level if isinstance(sigma, Tensor) else None)
    key = draw_key(generator, data.device, there=True)
    noise = describe_noise(
        data, sigma=level, correlated=correlated, physics=physics, reader=brief_noise
    )
    problem = Problem(data, noise, key, 1, range(len(data)), STEP)
    signs = problem.filtered(make_signs(key, data.shape, data.dtype)).squeeze(0)
    floor = (coarsest(y) * largest).clamp(min=tiny(data) ** 0.25)
    return problem, signs, (STEP * noise.variance.sqrt()).maximum(per_item(floor, data))


def loss_of(
    model: Model,
    y: Tensor,
    output: Tensor | None,
    sigma: Sigma,
    correlated: bool | None,
    physics: Any,
    generator: torch.Generator | None,
) -> Tensor:
    """Compute `wild_loss`, with the model's `output` for `y` if the caller has it already."""
    problem, signs, step = _pose(y, sigma, correlated, physics, generator)
    moved = problem.moved(signs, step).to(y.dtype)
    fit, moved = (x.to(step.dtype) for x in call_pair(model, y.detach(), moved, physics, output))
    optimism = over_channels(problem.noise.variance * signs * (moved - fit) / step)
    return Forms.of(fit, optimism, problem).local.mean()


def wild_loss(
    model: Model,
    y: Tensor,
    *,
    sigma: Sigma = None,
    correlated: bool | None = None,
    physics: Any = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Return the estimated MSE of ``model(y)`` over the batch, as a differentiable scalar.

    The noise is read from `y` alone and carries no gradient, so the model cannot lower the loss
    by changing it. The model runs twice, in the mode that it is in. The value can be negative on
    a small batch. The options are those of `estimate`.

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
    return loss_of(model, y, None, sigma, correlated, physics, generator)
