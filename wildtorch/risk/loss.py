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
from wildtorch.risk.mse import local_risk
from wildtorch.risk.options import Options
from wildtorch.risk.problem import Problem, described
from wildtorch.risk.step import Response
from wildtorch.tensors import over_channels
from wildtorch.wild.signs import draw_key, subkeys


@measuring
def _pose(y: Tensor, options: Options) -> Problem:
    """Give each item signs of its own. The pilot takes no wild step: that adds only a constant."""
    data = check_data(y)
    key = draw_key(options.generator, data.device)
    keys = subkeys(key, torch.arange(len(data), device=data.device))
    return described(data, options, observed(options.physics, data), keys)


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
    options = Options(sigma, generator=generator, correlated=correlated, physics=physics, draws=1)
    problem = _pose(y, options)
    data, signs = problem.y, problem.signs(0)
    step = problem.step(ambient_epsilon(y) * data.flatten(1).abs().amax(1))
    fit, moved = call_pair(model, y.detach(), (data + step * signs).to(y.dtype), physics)
    fit, moved = fit.to(data.dtype), moved.to(data.dtype)
    optimism = over_channels(problem.noise.variance * signs * (moved - fit) / step)
    return local_risk(Response(fit, optimism, passed=data.new_zeros(())), problem).mean()
