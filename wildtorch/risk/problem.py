"""Noisy data, their noise, and the signs that every candidate shares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from wildtorch.checks import check_count
from wildtorch.findings import Notices
from wildtorch.frames.drift import Drift
from wildtorch.noise.description import Noise
from wildtorch.noise.spectrum import coloured, softened
from wildtorch.survey.fill import Fill
from wildtorch.survey.layout import Layout
from wildtorch.tensors import per_item, tiny
from wildtorch.transfer import picker
from wildtorch.wild.signs import make_signs, subkeys

_ENTRIES, _MOST_DRAWS = 8192, 16
_KEPT_ENTRIES = 2**24
_CLEAR_OF_ROUNDING, _LONGEST = 5, 0.25  # spacings, but no more of the noise's standard deviation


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
    drift: Drift | None = None  # of the twin, by item
    notices: Notices = ()  # by item: what its alignment found
    _kept: list[Tensor] = field(default_factory=list, repr=False)  # the signs, once they are made

    def take(self, rows: Sequence[int]) -> "Problem":
        """Pick rows."""
        if list(rows) == list(range(len(self.y))):
            return self
        pick, pick_signs = (picker(rows, self.y.device, dim) for dim in (0, 1))
        return replace(
            self,
            y=pick(self.y),
            noise=self.noise.mapped(pick, pick),
            keys=self.keys if len(self.keys) == 1 else pick(self.keys),
            items=[self.items[row] for row in rows],
            hidden=None if self.hidden is None else self.hidden.take(rows),
            _kept=[pick_signs(signs) for signs in self._kept],
        )

    @property
    def spectrum(self) -> Tensor | None:
        """Return the spectrum that the signs are given, if the noise's source tells one."""
        noise = self.noise
        return None if noise.spectrum is None else softened(noise.spectrum, noise.correlation)

    def filtered(self, signs: Tensor) -> Tensor:
        """Give signs (draws, 1 or B, ...) the noise's correlation."""
        spectrum = self.spectrum
        return signs.expand(-1, *self.y.shape) if spectrum is None else coloured(signs, spectrum)

    def _made(self, draws: range) -> Tensor:
        if self.noise.samples is not None:  # true draws take the place of signs
            samples = self.noise.samples.split(self.y.shape[1], 1)
            level = self.noise.variance.sqrt().clamp_(min=tiny(self.y) ** 0.5)
            signs = torch.stack([samples[draw % len(samples)] for draw in draws]) / level
            return signs if self.noise.outliers is None else signs * (self.noise.outliers == 0)
        numbers = torch.arange(draws.start, draws.stop, device=self.y.device).unsqueeze(1)
        return self.filtered(
            make_signs(subkeys(self.keys, numbers), self.y.shape[1:], self.y.dtype)
        )

    def signs(self, together: int, *, fresh: bool = False) -> Iterator[Tensor]:
        """Yield signs (draws, *y.shape), filtered, some at a time.

        They are the same every time; `fresh` asks for a second set.
        """
        if not fresh and not self._kept and self.draws * self.y.numel() <= _KEPT_ENTRIES:
            self._kept.append(self._made(range(self.draws)))
        if not fresh and self._kept:
            yield from self._kept[0].split(together)
            return
        draws = range(fresh * self.draws, (fresh + 1) * self.draws)
        for start in range(0, self.draws, together):
            yield self._made(draws[start : start + together])

    def step(self, spacing: Tensor) -> Tensor:
        """Return the length of the step at each entry: a whole number of `spacing`, (B,).

        A model that rounds its input would shorten or lengthen any other. Its output's rounding
        makes the slope jitter, so the step takes several where the noise is large enough.
        """
        spacing = per_item(spacing, self.y)
        noise = self.noise.variance.sqrt().div_(spacing)
        least = (_LONGEST * noise).clamp_(1, _CLEAR_OF_ROUNDING)
        return noise.mul_(self.relative_step).clamp_(min=least).round_().mul_(spacing)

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
