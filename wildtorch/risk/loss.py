"""The wild estimate as a training loss."""

from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import measuring
from wildtorch.blackbox.physics import observed
from wildtorch.blackbox.rounding import ambient_epsilon
from wildtorch.blackbox.training import call_pair
from wildtorch.checks import Sigma, check_data
from wildtorch.noise.sources import describe_noise
from wildtorch.risk.mse import Forms
from wildtorch.risk.options import STEP
from wildtorch.risk.problem import Problem
from wildtorch.tensors import over_channels
from wildtorch.wild.signs import draw_key, subkeys


@measuring
def _pose(
    y: Tensor,
    sigma: Sigma,
    correlated: bool | None,
    physics: Any,
    generator: torch.Generator | None,
) -> Problem:
    """Give each item signs of its own.

    There is no survey, which would wait for the device, and no wild step through the pilot, which
    would only add a constant.
    """
    data = check_data(y)
    keys = subkeys(draw_key(generator, data.device), torch.arange(len(data), device=data.device))
    mask = observed(physics, data)
    noise = describe_noise(data, sigma=sigma, correlated=correlated, observed=mask)
    return Problem(data, noise, keys, 1, range(len(data)), STEP)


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

    Examples
    --------
    >>> import wildtorch as wt
    >>> net = torch.nn.Conv2d(1, 1, 3, padding=1)
    >>> wt.wild_loss(net, torch.rand(4, 1, 32, 32)).backward()
    >>> net.weight.grad.shape
    torch.Size([1, 1, 3, 3])
    """
    problem = _pose(y, sigma, correlated, physics, generator)
    data, signs = problem.y, problem.signs(0)
    step = problem.step(ambient_epsilon(y) * data.flatten(1).abs().amax(1))
    fit, moved = call_pair(model, y.detach(), problem.moved(signs, step).to(y.dtype), physics)
    fit, moved = fit.to(data.dtype), moved.to(data.dtype)
    optimism = over_channels(problem.noise.variance * signs * (moved - fit) / step)
    return Forms.of(fit, optimism, problem).local.mean()
