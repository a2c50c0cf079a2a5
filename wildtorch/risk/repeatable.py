"""Repeatable risks for a validation set that comes back every epoch."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import measuring
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import check_data
from wildtorch.noise.description import Noise
from wildtorch.risk.estimate import risk_of
from wildtorch.risk.options import Options
from wildtorch.risk.problem import Problem, draws_for, pose
from wildtorch.risk.risk import Risk
from wildtorch.tensors import take


def _fingerprint(item: Tensor) -> bytes:
    digest = hashlib.sha256(f"{item.shape}{item.dtype}".encode())
    digest.update(item.contiguous().numpy().data)
    return digest.digest()


class FixedNoise:
    """Ties the noise estimate and the signs of an image to its content.

    Neither then depends on the epoch, the batch, the order or the rank.
    """

    def __init__(self, options: Options, room: int) -> None:
        self._options, self._room = options, room
        self._known: dict[tuple[bytes, bool], Noise] = {}  # by content, and whether it was measured

    def __getstate__(self) -> dict[str, Any]:
        """Keep the estimates out of copies and checkpoints; they can be recomputed."""
        return vars(self) | {"_known": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also open the state of earlier releases, which held each option by itself."""
        options = state.get("_options") or Options.among({k[1:]: v for k, v in state.items()})
        self._options, self._room, self._known = options, state["_room"], {}

    def _noise(self, data: Tensor, names: list[bytes], keys: Tensor, physics: Any) -> Noise:
        """Read the images that are new in one batch, and recall the others."""
        labels = [(name, physics is None) for name in names]
        found = {label: self._known[label] for label in labels if label in self._known}
        if new := [row for row, label in enumerate(labels) if label not in found]:
            # An operator may have a mask for each item, so its batch is read whole.
            rows = new if physics is None else list(range(len(data)))
            noise = pose(take(data, rows), self._options, physics, keys=take(keys, rows)).noise
            size = sum(x.nbytes for x in vars(noise).values() if isinstance(x, Tensor)) // len(rows)
            for row in new:
                found[labels[row]] = noise.take([rows.index(row)])
                if size <= self._room:
                    self._room -= size
                    self._known[labels[row]] = found[labels[row]].to("cpu", copy=True)
        return Noise.cat([found[label].to(data.device) for label in labels])

    @measuring
    def risk(self, model: Model, y: Tensor, physics: Any = None) -> Risk:
        """Estimate the risk of a model on a batch."""
        data = check_data(y)
        names = [_fingerprint(item) for item in data.cpu()]
        keys = torch.tensor([int.from_bytes(name[:4]) for name in names], device=data.device)
        noise = self._noise(data, names, keys, physics_of(model, physics))
        options = Options.among(vars(self._options) | {"physics": physics})
        problem = Problem(data, noise, keys, draws_for(data, None), range(len(data)), options.step)
        return risk_of(model, y, problem, options)
