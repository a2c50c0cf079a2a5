"""The wild estimate as a training loss."""

from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import measuring
from wildtorch.blackbox.rounding import ambient_epsilon
from wildtorch.blackbox.training import call_pair
from wildtorch.checks import Sigma
from wildtorch.risk.estimate import pose
from wildtorch.risk.step import Problem
from wildtorch.wild.signs import subkeys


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
    posed = measuring(pose)(
        y, sigma=sigma, pilot=None, correlated=correlated, draws=1, physics=physics,
        generator=generator,
    )  # fmt: skip
    data, noise = posed.y, posed.noise
    keys = subkeys(posed.keys, torch.arange(len(data), device=data.device))
    problem = Problem(data, noise, keys, 1, posed.items)
    signs = problem.signs(0)
    step = problem.step(ambient_epsilon(y) * data.flatten(1).abs().amax(1))

    fit, moved = call_pair(model, y.detach(), (data + step * signs).to(y.dtype), physics)
    fit, moved = fit.to(data.dtype), moved.to(data.dtype)
    residual = data - fit if noise.bias is None else data - fit - noise.bias
    optimism = noise.variance * signs * (moved - fit) / step
    return (residual.square() + 2 * optimism).mean() - noise.total.mean()
