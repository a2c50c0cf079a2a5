"""The wild refit as a small step from the data.

For signs ``e`` and a step ``h``, the response ``(model(y + h e) - model(y)) / h`` times ``e`` has
the mean of the model's leverage, and leverage times noise variance is the optimism.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.blackbox.rounding import resolution
from wildtorch.risk.problem import Problem
from wildtorch.tensors import over_channels


@dataclass(frozen=True)
class Response:
    """A fit and how it answers the wild step. The maps are averaged over an image's channels."""

    fit: Tensor
    optimism: Tensor  # the map of variance times leverage
    passed: Tensor  # the map of the noise variance that gets through the model

    @classmethod
    def of_nothing(cls, problem: Problem) -> "Response":
        """Return the response of a model that does nothing."""
        variance = over_channels(problem.noise.variance)
        return cls(problem.y, variance, variance)

    def row(self, index: int) -> "Response":
        """Copy out one row, so that the others can be freed."""
        if len(self.fit) == 1:
            return self
        return Response(*(x.narrow(0, index, 1).clone() for x in vars(self).values()))

    @staticmethod
    def cat(parts: Sequence["Response"]) -> "Response":
        """Join rows."""
        return Response(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))


def _slopes(
    box: BlackBox, problem: Problem, settings: Sequence[Setting] | None, fit: Tensor, draws: range
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each draw's signs, and the model's slope along them.

    Draws share a call where they fit, and no more than three images are held for each.
    """
    y, floor = problem.y, resolution(fit, box.epsilon)
    together = max(1, box.chunk(y) // len(y))
    for start in range(0, len(draws), together):
        now = [problem.signs(draw) for draw in draws[start : start + together]]
        signs = now[0].unsqueeze(0) if len(now) == 1 else torch.stack(now)
        moved = problem.moved(signs, problem.step(floor)).flatten(0, 1)
        moved = box(moved, [*problem.items] * len(now), settings and [*settings] * len(now))
        yield from zip(signs, moved.view_as(signs).sub_(fit).div_(problem.step(floor)), strict=True)


def respond(
    box: BlackBox,
    problem: Problem,
    settings: Sequence[Setting] | None = None,
    *,
    fit: Tensor | None = None,
    first_draw: int = 0,
) -> Response:
    """Fit each row, and take the wild step once for each draw."""
    fit = box(problem.y, problem.items, settings) if fit is None else fit
    variance, draws = problem.noise.variance, range(first_draw, first_draw + problem.draws)
    optimism = passed = fit.new_zeros(())
    for signs, slope in _slopes(box, problem, settings, fit, draws):
        optimism = optimism + over_channels(variance, signs, slope)
        passed = passed + over_channels(variance, slope, slope)
    return Response(fit, optimism / len(draws), passed / len(draws))
