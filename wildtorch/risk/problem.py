"""Noisy data, their noise, and the signs that every candidate shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.physics import observed
from wildtorch.checks import (
    check_channels_first,
    check_count,
    check_like,
    check_masked,
    check_sigma,
)
from wildtorch.noise.description import Noise
from wildtorch.noise.pictures import is_image
from wildtorch.noise.pilot import pilot_residual
from wildtorch.noise.sources import describe_noise
from wildtorch.noise.spectrum import coloured, softened
from wildtorch.noise.surveyed import View, noise_around
from wildtorch.risk.options import Options
from wildtorch.survey.fill import Fill
from wildtorch.survey.layout import Layout
from wildtorch.survey.survey import Survey, survey
from wildtorch.tensors import over_channels, per_item, take, tiny
from wildtorch.wild.signs import draw_key, make_signs, subkeys

_ENTRIES, _MOST_DRAWS = 8192, 16
_KEPT_ENTRIES = 2**22


@dataclass(frozen=True)
class Problem:
    """Noisy rows, and all that is needed to take the wild step from them."""

    y: Tensor  # as the model gets it
    noise: Noise
    keys: Tensor  # one for all rows, so that a batch agrees with a loop, or one per row
    draws: int
    items: Sequence[int]  # the item of the user's batch behind each row
    relative_step: float
    hidden: Fill | None = None  # the pixels that the model must not see, which `y` has filled
    layouts: tuple[Layout, ...] = ()  # by item; empty if all are joint
    _first_signs: list[Tensor] = field(default_factory=list, init=False, repr=False)

    def take(self, rows: Sequence[int]) -> "Problem":
        """Pick rows."""
        if list(rows) == list(range(len(self.y))):
            return self
        keys = self.keys if len(self.keys) == 1 else take(self.keys, rows)
        items = [self.items[row] for row in rows]
        y, noise, hidden = take(self.y, rows), self.noise.take(rows), self.hidden
        hidden = None if hidden is None else hidden.take(rows)
        return replace(self, y=y, noise=noise, keys=keys, items=items, hidden=hidden)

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

    def moved(self, signs: Tensor, step: Tensor) -> Tensor:
        """Take the wild step; a pixel's mirror image moves with it."""
        moved = torch.addcmul(self.y, signs, step)
        return moved if self.hidden is None else self.hidden(moved)

    def restored(self, fit: Tensor, y: Tensor) -> Tensor:
        """Give a fit the type of the user's `y`, and the pixels that the model did not see."""
        fit = fit.to(y.dtype)
        return fit if self.hidden is None else y.detach().where(self.hidden.where, fit)


def draws_for(y: Tensor, draws: int | None) -> int:
    """Give small items several sign draws; on large ones a single draw averages itself."""
    if draws is not None:
        return check_count(draws, "draws")
    return max(1, min(_MOST_DRAWS, _ENTRIES * len(y) // y.numel()))


def _optimism_of_pilot(problem: Problem, pilot: Tensor, correlated: bool | None) -> Tensor:
    y = problem.y
    step = problem.step(8 * torch.finfo(y.dtype).eps * y.flatten(1).abs().amax(1))
    optimism = y.new_zeros(())
    for draw in range(problem.draws):
        signs = problem.signs(draw)
        moved = problem.moved(signs, step)
        slope = moved.sub_(pilot_residual(y, correlated, moved)).sub_(pilot).div_(step)
        optimism = optimism + over_channels(problem.noise.variance, signs, slope)
    return optimism / problem.draws


def _anchored(problem: Problem, correlated: bool | None) -> Noise:
    """Take the wild step through the pilot too, so that errors of the noise's map cancel.

    The noise's energy is then the one for which the risk gives the pilot its own error ``V``:
    ``|y - m|^2 + 2 Opt(m) - V``. The reading's ``|y - m|^2 + V`` takes ``Opt(m)`` to be ``V``.
    """
    noise = problem.noise
    if noise.pilot is None or noise.pilot_error is None:
        return noise
    gap = _optimism_of_pilot(problem, noise.pilot, correlated) - noise.pilot_error
    return replace(noise, energy=noise.energy + 2 * gap * per_item(noise.anchored, gap))


def _surveyed(data: Tensor, masked: Tensor | None, options: Options, physics: Any) -> Survey:
    if physics is not None and masked is not None:
        raise ValueError("mask= does not combine with physics; put the mask into the operator")
    told_all = options.sigma is not None and options.correlated is False
    if physics is not None or told_all or data.ndim != 4 or not is_image(data):
        return Survey(masked)
    return survey(data, masked)


def pose(
    y: Tensor,
    options: Options,
    physics: Any,
    *,
    shielded: bool = False,
    keys: Tensor | None = None,
) -> Problem:
    """Check the data, describe their noise and fix the signs.

    The model never sees masked pixels, nor extreme ones if it is to be `shielded`.
    """
    data, masked = check_masked(y, options.mask)
    if physics is None:
        check_channels_first(data)
    keys = draw_key(options.generator, data.device) if keys is None else keys
    draws, found = draws_for(data, options.draws), _surveyed(data, masked, options, physics)
    sigma = None if options.sigma is None else check_sigma(options.sigma, data)
    pilot = None if options.pilot is None else check_like(options.pilot, data, "pilot")

    def read(view: View, items: Sequence[int]) -> Noise:
        part = view(data)
        noise = describe_noise(
            part,
            sigma=None if sigma is None else view(sigma),
            pilot=None if pilot is None else view(pilot),
            correlated=options.correlated,
            observed=observed(physics, data),
        )
        own = keys if len(keys) == 1 else take(keys, items)
        return _anchored(Problem(part, noise, own, draws, items, options.step), options.correlated)

    hidden = found.hidden(extreme=shielded)
    shown = data if hidden is None else hidden(data)
    noise = noise_around(found, shown, read)
    return Problem(shown, noise, keys, draws, range(len(y)), options.step, hidden, found.layouts)
