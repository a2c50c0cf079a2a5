"""Repeatable risks for a validation set that comes back every epoch."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import measuring
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import check_batch
from wildtorch.noise.description import Noise
from wildtorch.noise.packed import Packed, unpacked
from wildtorch.risk.assess import figures
from wildtorch.risk.estimate import measure
from wildtorch.risk.leverage import corrected
from wildtorch.risk.options import Options
from wildtorch.risk.pose import pose
from wildtorch.risk.problem import Problem, draws_for
from wildtorch.risk.risk import Risk
from wildtorch.transfer import sent, take

Label = tuple[bytes, bool]  # the content of an image, and whether no operator measured it


def _fingerprints(data: Tensor) -> list[bytes]:
    head = f"{data.shape[1:]}{data.dtype}".encode()
    digests = [hashlib.sha256(head) for _ in range(len(data))]
    for digest, item in zip(digests, data.contiguous().cpu().numpy(), strict=True):
        digest.update(item.data)
    return [digest.digest() for digest in digests]


class FixedNoise:
    """Ties the noise estimate and the signs of an image to its content.

    Neither then depends on the epoch, the batch, the order or the rank.
    """

    def __init__(self, options: Options, room: int) -> None:
        self._options, self._room = options, room
        self._known: dict[Label, Packed] = {}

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
        new = [row for row, label in enumerate(labels) if label not in self._known]
        if len(new) == len(data) or (new and physics is not None):
            # An operator may have a mask for each item, so its batch is read whole.
            return self._read(data, labels, keys, physics)
        old = [row for row in range(len(data)) if row not in new]
        recalled = unpacked([self._known[labels[row]] for row in old], data.device)
        if not new:
            return recalled
        noise = self._read(take(data, new), [labels[row] for row in new], take(keys, new), physics)
        order = new + old
        return Noise.cat([noise, recalled]).take([order.index(row) for row in range(len(data))])

    def _read(self, data: Tensor, labels: list[Label], keys: Tensor, physics: Any) -> Noise:
        noise = pose(data, self._options, physics, keys=keys).noise
        new = {label: row for row, label in enumerate(labels) if label not in self._known}
        kept = list(new)[: self._room // Packed.size(noise)]
        if kept:
            self._room -= len(kept) * Packed.size(noise)
            self._known |= zip(kept, Packed.of(noise, [new[label] for label in kept]), strict=True)
        return noise

    def _problem(self, data: Tensor, options: Options, physics: Any) -> Problem:
        if options.twin is not None:  # it needs no signs, and costs too little to keep
            return pose(data, options, physics, keys=data.new_zeros(1, dtype=torch.long))
        names = _fingerprints(data)
        keys = sent([int.from_bytes(name[:4]) for name in names], data.device)
        noise = self._noise(data, names, keys, physics)
        return Problem(data, noise, keys, draws_for(data, None), range(len(data)), options.step)

    @measuring
    def risk(
        self, model: Model, y: Tensor, physics: Any = None, twin: Tensor | None = None
    ) -> Risk:
        """Estimate the risk of a model on a batch, without warnings."""
        options = Options.among(vars(self._options) | {"physics": physics, "twin": twin})
        problem = self._problem(check_batch(y), options, physics_of(model, physics))
        problem, (response,) = corrected(problem, measure(model, y, problem, options))
        return figures(response, problem, options, y)[0]
