"""The one description of noise that every source gives and every risk uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from wildtorch.findings import Finding, Findings
from wildtorch.tensors import mean, over_channels
from wildtorch.transfer import picker

_OF_FRAMES = ("samples", "outliers", "centre")
MAPS = ("variance", "energy", "counted", "bias", "pilot", "pilot_error", *_OF_FRAMES)


@dataclass(frozen=True)
class Noise:
    """The noise ``w`` of a batch ``y``. Maps are like `y`, or have one channel for all."""

    variance: Tensor  # the weight of each entry in Stein's identity
    energy: Tensor  # the map that stands for (w - bias)^2 in the risk
    mean_square: Tensor  # (B,): the expected |w|^2
    doubt: Tensor  # (B,): the standard error of the mean of `energy`
    slack: Tensor  # (B,): the relative standard error that `variance` gives an optimism
    # How the law departs from a Gaussian one, each (B,) and from 0 to 1.
    correlation: Tensor  # the chance that it is correlated in space or colour
    tails: Tensor  # the share of the variance that follows each entry's own residual
    outlying: Tensor  # the share of `mean_square` that far outliers hold
    clipped: Tensor  # the share of the entries
    anchored: Tensor  # (B,): how far `energy` rests on the pilot's own error
    error_share: Tensor  # (B,): that error, as a share of `mean_square`
    findings: Findings = field(default_factory=dict)
    counted: Tensor | None = None  # the entries that count; the others have no noise. None is all

    # Only the reading of an image gives these.
    bias: Tensor | None = None  # the known part of w, from clipping and outliers
    spectrum: Tensor | None = None  # (B, planes, knots, knots): that of w, if it is correlated
    pilot: Tensor | None = None  # the network's own fit
    pilot_error: Tensor | None = None  # the map of its expected squared error
    core: int = 0  # the side of the tiles in which it was read

    # Only further frames of the scene give these.
    samples: Tensor | None = None  # true draws of w, side by side along the channels
    leftover: Tensor | None = None  # (B,): the error that a sub-pixel shift may cause
    outliers: Tensor | None = None  # of a mean: what single far values have added to it
    centre: Tensor | None = None  # with a twin: a guess of the scene that favours neither frame

    @classmethod
    def of_variance(cls, variance: Tensor, relative_doubt: float | Tensor) -> "Noise":
        """Describe independent noise whose own draw is unknown."""
        total = mean(variance)
        sampling = 2 * mean(variance.square()) / (variance.numel() // len(variance))
        slack = relative_doubt * torch.ones_like(total)
        doubt, no = (sampling + (slack * total).square()).sqrt(), torch.zeros_like(total)
        return cls(variance, variance, total, doubt, slack, no, no, no, no, no, no)

    @property
    def share(self) -> Tensor:
        """Return the share, (B,), of the entries that count. Means here are over all entries."""
        if self.counted is None:
            return torch.ones_like(self.mean_square)
        return mean(self.counted.to(self.mean_square.dtype))

    def where_counted(self, x: Tensor) -> Tensor:
        """Zero, in place, the entries of a map that do not count."""
        return x if self.counted is None else x.masked_fill_(~self.counted, 0)

    def mapped(
        self, on_maps: Callable[[Tensor], Tensor], on_items: Callable[[Tensor], Tensor]
    ) -> "Noise":
        """Apply one function to the maps, and another to all that is kept by item."""
        changed: dict[str, Any] = {
            name: (on_maps if name in MAPS else on_items)(value)
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        findings = {finding: on_items(holds) for finding, holds in self.findings.items()}
        return replace(self, findings=findings, **changed)

    def take(self, rows: Sequence[int]) -> "Noise":
        """Pick items."""
        pick = picker(rows, self.variance.device)
        return self.mapped(pick, pick)

    @staticmethod
    def cat(parts: Sequence["Noise"]) -> "Noise":
        """Join the noise of several batches from one kind of source."""
        if any(part.counted is not None for part in parts):
            parts = [replace(part, counted=_counted(part)) for part in parts]
        joined: dict[str, Any] = {
            name: torch.cat([getattr(part, name) for part in parts])
            for name, value in vars(parts[0]).items()
            if isinstance(value, Tensor)
        }
        keys = dict.fromkeys(key for part in parts for key in part.findings)
        return Noise(findings={key: _found(parts, key) for key in keys}, **joined)


def _counted(noise: Noise) -> Tensor:
    if noise.counted is not None:
        return noise.counted
    return torch.ones_like(over_channels(noise.variance), dtype=torch.bool)


def _found(parts: Sequence[Noise], finding: Finding) -> Tensor:
    return torch.cat([part.findings.get(finding, part.mean_square < 0) for part in parts])
