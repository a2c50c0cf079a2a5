"""Repeatable risks for a validation set that comes back every epoch."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.box import black_box
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import measuring
from wildtorch.blackbox.physics import observed, physics_of
from wildtorch.checks import check_confidence, check_data
from wildtorch.noise.blind import describe_noise
from wildtorch.noise.description import Noise
from wildtorch.risk.estimate import reporting_for, risk_of
from wildtorch.risk.result import Risk
from wildtorch.risk.step import Problem, default_draws


def _fingerprint(item: Tensor) -> bytes:
    digest = hashlib.sha256(f"{item.shape}{item.dtype}".encode())
    digest.update(item.contiguous().numpy().data)
    return digest.digest()


class FixedNoise:
    """Ties the noise estimate and the signs of an image to its content.

    Neither then depends on the epoch, the batch, the order or the rank.
    """

    def __init__(
        self,
        sigma: float | None,
        confidence: float,
        correlated: bool | None,
        peak: float,
        room: int,
    ) -> None:
        check_confidence(confidence)
        self._sigma, self._confidence, self._correlated, self._peak = (
            sigma,
            confidence,
            correlated,
            peak,
        )
        self._room = room
        self._known: dict[bytes, Noise] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Keep the estimates out of copies and checkpoints; they can be recomputed."""
        return vars(self) | {"_known": {}}

    def _noise(self, item: Tensor, name: bytes, mask: Tensor | None) -> Noise:
        if name in self._known:
            return self._known[name].to(item.device)
        noise = describe_noise(item, sigma=self._sigma, correlated=self._correlated, observed=mask)
        size = sum(value.nbytes for value in vars(noise).values() if isinstance(value, Tensor))
        if size <= self._room:
            self._room -= size
            self._known[name] = noise.to("cpu")
        return noise

    @measuring
    def risk(self, model: Model, y: Tensor, physics: Any = None) -> Risk:
        """Estimate the risk of a model on a batch."""
        data = check_data(y)
        names = [_fingerprint(item) for item in data.cpu()]
        mask = observed(physics_of(model, physics), data)
        masks = [None] * len(data) if mask is None else mask.split(1)
        noise = Noise.cat(list(map(self._noise, data.split(1), names, masks)))
        keys = torch.tensor([int.from_bytes(name[:4]) for name in names], device=data.device)
        problem = Problem(data, noise, keys, default_draws(data, None), range(len(data)))
        with black_box(model, y, physics=physics) as box:
            return risk_of(box, problem, reporting_for(y, self._confidence, self._peak))
