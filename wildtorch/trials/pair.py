"""A noisy image with its truth."""

from dataclasses import dataclass

import torch
from torch import Tensor

from wildtorch.trials.noises import NOISES

_INSTRUMENTS, _SHOTS = ("camera", "mri"), 16


@dataclass(frozen=True)
class Pair:
    """A noisy image, and a reference whose own noise has the known energy `excess`."""

    y: Tensor
    reference: Tensor
    excess: float = 0.0

    @classmethod
    def simulated(
        cls, clean: Tensor, noise: str, sigma: float, generator: torch.Generator
    ) -> "Pair":
        """Add a noise by name.

        A camera and an MRI scanner also change the picture, which no denoiser is meant to undo. So
        their truth is the mean of many shots, as it is for real pairs.
        """
        y = NOISES[noise](clean, sigma, generator=generator)
        if noise not in _INSTRUMENTS:
            return cls(y, clean)
        total, square = torch.zeros_like(clean), 0.0
        for _ in range(_SHOTS):
            change = NOISES[noise](clean, sigma, generator=generator) - clean
            total, square = total + change / _SHOTS, square + change.square().mean().item() / _SHOTS
        return cls(y, clean + total, (square - total.square().mean().item()) / (_SHOTS - 1))

    def error(self, output: Tensor) -> float:
        """Return the true MSE."""
        return (output - self.reference).square().mean().item() - self.excess
