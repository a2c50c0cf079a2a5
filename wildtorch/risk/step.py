"""The wild refit as a small step from the data.

For signs ``e`` and a step ``h``, the response ``(model(y + h e) - model(y)) / h`` times ``e`` has
the mean of the model's leverage, and leverage times noise variance is the optimism.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.problem import Problem
from wildtorch.tensors import mean, over_channels

_IDLE = 0.95  # the leverage from which a model does nothing


@dataclass(frozen=True)
class Response:
    """A fit and how it answers the wild step. The maps are averaged over an image's channels."""

    fit: Tensor
    optimism: Tensor  # the map of variance times leverage
    passed: Tensor  # the map of the noise variance that gets through the model
    spacing: Tensor  # (B,): that of the model's rounding, below which no step goes
    sampling: Tensor  # (B,): the standard error of the optimism, if only a sample took the step

    @classmethod
    def of_nothing(cls, problem: Problem) -> "Response":
        """Return the response of a model that does nothing."""
        variance, no = over_channels(problem.noise.variance), problem.y.new_zeros(len(problem.y))
        return cls(problem.y, variance, variance, no, no)

    @classmethod
    def by_twin(cls, fit: Tensor, problem: Problem) -> "Response":
        """Read the optimism off a twin, whose noise the fit cannot follow; it takes no step."""
        noise, no = problem.noise, problem.y.new_zeros(len(problem.y))
        assert noise.samples is not None and noise.centre is not None
        detail = fit - noise.centre if noise.bias is None else fit + noise.bias - noise.centre
        optimism = over_channels(math.sqrt(2) * noise.samples * detail)
        return cls(fit, optimism, torch.zeros_like(optimism), no, no)

    def is_coarse(self, problem: Problem, share: float) -> Tensor:
        """Tell, (B,), if the model rounds by more than a `share` of the noise's deviation.

        Doing nothing to 8-bit data looks like that too, but is measured rightly at any step.
        """
        total = problem.noise.mean_square
        return ((self.spacing / share).square() > total) & (mean(self.optimism) < _IDLE * total)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Response":
        """Apply a function to every part."""
        return Response(*map(function, vars(self).values()))

    @staticmethod
    def cat(parts: Sequence["Response"]) -> "Response":
        """Join rows."""
        return Response(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))


def stepped(
    function: Callable[[Tensor], Tensor],
    problem: Problem,
    fit: Tensor,
    spacing: Tensor,
    together: int,
    *,
    fresh: bool = False,
) -> Response:
    """Take the wild step through a function of (draws, *y.shape), `together` draws at a time."""
    variance, step, sums = problem.noise.variance, problem.step(spacing), None
    for signs in problem.signs(together, fresh=fresh):
        slope = function(problem.moved(signs, step)).sub_(fit).div_(step)
        own = [_averaged((variance * x).mul_(slope), problem.draws) for x in (signs, slope)]
        sums = own if sums is None else [total + x for total, x in zip(sums, own, strict=True)]
    assert sums is not None
    return Response(fit, sums[0], sums[1], spacing, torch.zeros_like(spacing))


def _averaged(maps: Tensor, draws: int) -> Tensor:
    return over_channels(maps.squeeze(0) if draws == 1 else maps.sum(0) / draws)


def _spacing(box: BlackBox, problem: Problem, fit: Tensor) -> Tensor:
    """Read the model's rounding from all the tiles of an item at once; a plain one shows none."""
    tiles = len(fit) // len(set(problem.items))
    spacing = box.rounding.resolution(fit.reshape(len(fit) // tiles, -1))
    return spacing.unsqueeze(1).expand(-1, tiles).flatten()


def respond(
    box: BlackBox,
    problem: Problem,
    settings: Sequence[Setting] | None = None,
    *,
    fit: Tensor | None = None,
    fresh: bool = False,
) -> Response:
    """Fit each row, and take the wild step once for each draw. Draws share a call if they fit."""

    def model(moved: Tensor) -> Tensor:
        items, own = [*problem.items] * len(moved), settings and [*settings] * len(moved)
        return box(moved.flatten(0, 1), items, own).view_as(moved)

    fit = box(problem.y, problem.items, settings) if fit is None else fit
    if problem.noise.centre is not None:
        return Response.by_twin(fit, problem)
    together = max(1, box.chunk(problem.y) // len(fit))
    response = stepped(model, problem, fit, _spacing(box, problem, fit), together, fresh=fresh)
    if (outliers := problem.noise.outliers) is None:
        return response
    # A small step finds the model's slope, which says little of what a far value did to the fit.
    without = box(problem.moved(outliers, fit.new_full((), -1.0)), problem.items, settings)
    return replace(response, optimism=response.optimism + over_channels(outliers * (fit - without)))
