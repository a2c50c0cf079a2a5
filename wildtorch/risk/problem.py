"""Noisy data, their noise, and the signs that every candidate shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.physics import observed
from wildtorch.checks import check_count, check_data
from wildtorch.noise.description import Noise
from wildtorch.noise.pilot import pilot_residual
from wildtorch.noise.sources import describe_noise
from wildtorch.noise.spectrum import coloured, softened
from wildtorch.risk.options import Options
from wildtorch.tensors import over_channels, per_item, take, tiny
from wildtorch.wild.signs import draw_key, make_signs, subkeys

_ENTRIES, _MOST_DRAWS = 8192, 16
_KEPT_ENTRIES = 2**22


@dataclass(frozen=True)
class Problem:
    """Noisy rows, and all that is needed to take the wild step from them."""

    y: Tensor
    noise: Noise
    keys: Tensor  # one for all rows, so that a batch agrees with a loop, or one per row
    draws: int
    items: Sequence[int]  # the item of the user's batch behind each row
    relative_step: float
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

    @property
    def spectrum(self) -> Tensor | None:
        """Return the spectrum that the signs are given, if the noise's source tells one."""
        noise = self.noise
        return None if noise.spectrum is None else softened(noise.spectrum, noise.correlation)

    def signs(self, draw: int) -> Tensor:
        """Return signs like `y`, filtered to the noise's correlation."""
        if draw == 0 and self._first_signs:
            return self._first_signs[0]
        signs = make_signs(subkeys(self.keys, draw), self.y.shape[1:], self.y.dtype)
        if (spectrum := self.spectrum) is not None:
            signs = coloured(signs, spectrum)
        signs = signs.expand_as(self.y)
        if draw == 0 and self.y.numel() <= _KEPT_ENTRIES:
            self._first_signs.append(signs)
        return signs

    def step(self, floor: Tensor) -> Tensor:
        """Return the length of the step at each entry, at least `floor`, (B,)."""
        floor = per_item(floor, self.y).clamp(min=tiny(self.y) ** 0.5)
        return self.noise.variance.sqrt().mul_(self.relative_step).clamp_(min=floor)


def draws_for(y: Tensor, draws: int | None) -> int:
    """Give small items several sign draws; on large ones a single draw averages itself."""
    if draws is not None:
        return check_count(draws, "draws")
    return max(1, min(_MOST_DRAWS, _ENTRIES * len(y) // y.numel()))


def described(data: Tensor, options: Options, mask: Tensor | None, keys: Tensor) -> Problem:
    """Describe the noise of checked data, of which `mask` marks the measured entries."""
    draws = draws_for(data, options.draws)
    noise = describe_noise(
        data, sigma=options.sigma, pilot=options.pilot, correlated=options.correlated, observed=mask
    )
    return Problem(data, noise, keys, draws, range(len(data)), options.step)


def anchored(problem: Problem, correlated: bool | None) -> Problem:
    """Take the wild step through the pilot too, so that errors of the noise's map cancel.

    The noise's energy is then the one for which the risk gives the pilot its own error ``V``:
    ``|y - m|^2 + 2 Opt(m) - V``. The reading's ``|y - m|^2 + V`` takes ``Opt(m)`` to be ``V``.
    """
    y, noise = problem.y, problem.noise
    if noise.pilot is None or noise.pilot_error is None:
        return problem
    step = problem.step(8 * torch.finfo(y.dtype).eps * y.flatten(1).abs().amax(1))
    optimism = torch.zeros_like(noise.pilot_error)
    for draw in range(problem.draws):
        signs = problem.signs(draw)
        moved = y.addcmul(signs, step)
        slope = moved.sub_(pilot_residual(y, correlated, moved)).sub_(noise.pilot).div_(step)
        optimism += over_channels(noise.variance, signs, slope) / problem.draws
    change = 2 * (optimism - noise.pilot_error) * per_item(noise.anchored, optimism)
    return replace(problem, noise=replace(noise, energy=noise.energy + change))


def pose(y: Tensor, options: Options, physics: Any) -> Problem:
    """Check the data, describe their noise and fix the signs."""
    data = check_data(y)
    key = draw_key(options.generator, data.device)
    return anchored(described(data, options, observed(physics, data), key), options.correlated)
