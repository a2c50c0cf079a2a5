"""The wild refit as a small step from the data.

For signs ``e`` and a step ``h``, the response ``(model(y + h e) - model(y)) / h`` times ``e`` has
the mean of the model's leverage, and leverage times noise variance is the optimism. Then
``mse = |y - fit|^2 + 2 optimism - |w|^2``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.blackbox.rounding import resolution
from wildtorch.checks import check_count
from wildtorch.noise.colouring import coloured
from wildtorch.noise.description import Noise
from wildtorch.tensors import mean, per_item, take, tiny
from wildtorch.wild.signs import make_signs, subkeys

STEP = 0.05  # of the noise's standard deviation
_ENTRIES, _MOST_DRAWS = 8192, 16
_KEPT_ENTRIES = 2**22


def default_draws(y: Tensor, draws: int | None) -> int:
    """Give small items several sign draws; on large ones a single draw averages itself."""
    if draws is not None:
        return check_count(draws, "draws")
    return max(1, min(_MOST_DRAWS, _ENTRIES * len(y) // y.numel()))


@dataclass(frozen=True)
class Problem:
    """Noisy rows, their noise, and the signs that every candidate shares."""

    y: Tensor
    noise: Noise
    keys: Tensor  # one for all rows, so that a batch agrees with a loop, or one per row
    draws: int
    items: Sequence[int]  # the item of the user's batch behind each row
    relative_step: float = STEP
    _first_signs: list[Tensor] = field(default_factory=list, init=False, repr=False)

    def take(self, rows: Sequence[int]) -> "Problem":
        """Pick rows."""
        if list(rows) == list(range(len(self.y))):
            return self
        keys = self.keys if len(self.keys) == 1 else take(self.keys, rows)
        items = [self.items[row] for row in rows]
        return replace(
            self, y=take(self.y, rows), noise=self.noise.take(rows), keys=keys, items=items
        )

    def signs(self, draw: int) -> Tensor:
        """Return signs like `y`, filtered to the noise's correlation if it has any."""
        if draw == 0 and self._first_signs:
            return self._first_signs[0]
        signs = make_signs(subkeys(self.keys, draw), self.y.shape[1:], self.y.dtype)
        if self.noise.spectrum is not None:
            signs = coloured(signs, self.noise.spectrum)
        signs = signs.expand_as(self.y)
        if draw == 0 and self.y.numel() <= _KEPT_ENTRIES:
            self._first_signs.append(signs)
        return signs

    def step(self, floor: Tensor) -> Tensor:
        """Return the length of the step at each entry, at least `floor`, (B,)."""
        floor = per_item(floor, self.y).clamp(min=tiny(self.y) ** 0.5)
        return self.noise.variance.sqrt().mul_(self.relative_step).clamp_(min=floor)


@dataclass(frozen=True)
class Response:
    """A fit and how it answers the wild step. The maps are averaged over an image's channels."""

    fit: Tensor
    optimism: Tensor  # the map of variance times leverage
    passed: Tensor  # the map of the noise variance that gets through the model

    def row(self, index: int) -> "Response":
        """Copy out one row, so that the others can be freed."""
        if len(self.fit) == 1:
            return self
        return Response(*(x.narrow(0, index, 1).clone() for x in vars(self).values()))

    @staticmethod
    def cat(parts: Sequence["Response"]) -> "Response":
        """Join rows."""
        return Response(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def local_risk(self, problem: Problem) -> Tensor:
        """Return the map whose mean estimates the MSE."""
        residual = problem.y - self.fit
        if problem.noise.bias is not None:
            residual -= problem.noise.bias
        return (
            over_channels(residual.square_())
            + 2 * self.optimism
            - over_channels(problem.noise.energy)
        )


def over_channels(x: Tensor) -> Tensor:
    """Average the channels of images; leave other data as they are."""
    return x.mean(1, keepdim=True) if x.ndim == 4 and x.shape[1] > 1 else x


def respond(
    box: BlackBox,
    problem: Problem,
    settings: Sequence[Setting] | None = None,
    *,
    fit: Tensor | None = None,
    first_draw: int = 0,
) -> Response:
    """Fit each row, and take the wild step once for each draw."""
    y, variance = problem.y, problem.noise.variance
    fit = box(y, problem.items, settings) if fit is None else fit
    floor = resolution(fit, box.epsilon)
    optimism = passed = y.new_zeros(())
    draws = range(first_draw, first_draw + problem.draws)
    together = max(1, box.chunk(y) // len(y))
    for start in range(0, len(draws), together):
        now = draws[start : start + together]
        signs = _stacked([problem.signs(draw) for draw in now])
        moved = torch.addcmul(y, signs, problem.step(floor)).flatten(0, 1)
        moved = box(moved, [*problem.items] * len(now), settings and [*settings] * len(now))
        slope = moved.view_as(signs).sub_(fit).div_(problem.step(floor))
        for own_signs, own_slope in zip(signs, slope, strict=True):
            weighted = own_slope * variance
            passed = passed + over_channels(own_slope.mul_(weighted))
            optimism = optimism + over_channels(weighted.mul_(own_signs))
    return Response(fit, optimism / len(draws), passed / len(draws))


def _stacked(parts: list[Tensor]) -> Tensor:
    return parts[0].unsqueeze(0) if len(parts) == 1 else torch.stack(parts)


def raw_estimate(response: Response, problem: Problem) -> Tensor:
    """Return the unbiased estimate of the MSE, (B,), which can be negative."""
    return mean(response.local_risk(problem))
