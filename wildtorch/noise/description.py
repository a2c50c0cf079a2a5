"""The one description of noise that every estimator gives and every risk uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from wildtorch.noise.blocks import BANDS
from wildtorch.tensors import inner, mean, take


@dataclass(frozen=True)
class Noise:
    """The noise ``w`` of a batch ``y``."""

    variance: Tensor  # like y: the weight of each entry in Stein's identity
    energy: Tensor  # the expected (w - bias)^2; like y, or one channel for all
    doubt: Tensor  # (B,): the standard error of the mean of `energy`
    slack: Tensor  # (B,): the relative standard error that `variance` gives an optimism
    notes: tuple[tuple[str, ...], ...]  # warnings, by item
    spectrum: Tensor | None = None  # (B, C, 25) band powers of mean 1; None if independent
    bias: Tensor | None = None  # like y: the known part of w, from clipping and outliers
    unverified: bool = False  # some item has no structure to tell signal from noise by

    @classmethod
    def of_variance(cls, variance: Tensor, relative_doubt: float | Tensor) -> "Noise":
        """Describe independent noise whose own draw is unknown."""
        sampling = 2 * mean(variance.square()) / (variance.numel() // len(variance))
        slack = relative_doubt * variance.new_ones(len(variance))
        doubt = (sampling + (slack * mean(variance)).square()).sqrt()
        return cls(variance, variance, doubt, slack, ((),) * len(variance))

    @property
    def total(self) -> Tensor:
        """Return the expected ``|w - bias|^2``, (B,)."""
        return mean(self.energy)

    @property
    def mean_square(self) -> Tensor:
        """Return the expected ``|w|^2``, (B,)."""
        return self.total if self.bias is None else self.total + inner(self.bias, self.bias)

    def mapped(self, on_maps: Callable[[Tensor], Tensor], rows: Sequence[int]) -> "Noise":
        """Apply `on_maps` to the maps, and take `rows` of all that is kept by item."""
        return replace(
            self,
            variance=on_maps(self.variance),
            energy=on_maps(self.energy),
            bias=None if self.bias is None else on_maps(self.bias),
            doubt=take(self.doubt, rows),
            slack=take(self.slack, rows),
            spectrum=None if self.spectrum is None else take(self.spectrum, rows),
            notes=tuple(self.notes[row] for row in rows),
        )

    def take(self, rows: Sequence[int]) -> "Noise":
        """Pick items."""
        return self.mapped(lambda x: take(x, rows), rows)

    def to(self, device: torch.device | str) -> "Noise":
        """Move to a device."""
        moved: dict[str, Any] = {
            name: value.to(device)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return replace(self, **moved)

    @staticmethod
    def cat(parts: Sequence["Noise"]) -> "Noise":
        """Join the noise of several batches."""

        def optional(name: str, neutral: Callable[[Tensor], Tensor]) -> Tensor | None:
            values = [getattr(part, name) for part in parts]
            if all(value is None for value in values):
                return None
            pairs = zip(values, parts, strict=True)
            return torch.cat([neutral(p.variance) if v is None else v for v, p in pairs])

        return Noise(
            variance=torch.cat([part.variance for part in parts]),
            energy=torch.cat([part.energy for part in parts]),
            doubt=torch.cat([part.doubt for part in parts]),
            slack=torch.cat([part.slack for part in parts]),
            notes=sum((part.notes for part in parts), ()),
            spectrum=optional("spectrum", lambda v: v.new_ones(*v.shape[:2], BANDS)),
            bias=optional("bias", torch.zeros_like),
            unverified=any(part.unverified for part in parts),
        )
