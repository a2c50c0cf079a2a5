"""Repeatable risks for a validation set that comes back every epoch."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import check_batch
from wildtorch.noise.description import Noise
from wildtorch.noise.packed import Packed, unpacked
from wildtorch.precision import measuring
from wildtorch.risk.assess import figures
from wildtorch.risk.cache import NoiseCache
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
        self._options, self._cache = options, NoiseCache(room)

    def __getstate__(self) -> dict[str, Any]:
        """Keep the estimates out of copies and checkpoints; they can be recomputed."""
        return {"_options": self._options, "_room": self._cache.capacity}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also open the state of earlier releases, which held each option by itself."""
        options = state.get("_options") or Options.among({k[1:]: v for k, v in state.items()})
        self._options, self._cache = options, NoiseCache(state["_room"])

    def _problem(
        self, data: Tensor, options: Options, physics: Any, recurring: bool
    ) -> tuple[Problem, dict[Label, Packed]]:
        """Read the new images in one batch, and recall the others; also return what to keep."""
        if options.twin is not None:  # it needs no signs, and costs too little to keep
            return pose(data, options, physics, keys=data.new_zeros(1, dtype=torch.long)), {}
        labels = [(name, physics is None) for name in _fingerprints(data)]
        keys = sent([int.from_bytes(name[:4]) for name, _ in labels], data.device)
        known = {row: kept for row, label in enumerate(labels) if (kept := self._cache.get(label))}
        if physics is not None and len(known) < len(data):
            known = {}  # an operator may have a mask for each item, so its batch is read whole
        new, parts, to_keep = [row for row in range(len(data)) if row not in known], [], {}
        if new:
            parts.append(pose(take(data, new), self._options, physics, keys=take(keys, new)).noise)
            size = Packed.size(parts[0])
            places = {labels[row]: place for place, row in enumerate(new)}
            places = {
                label: place
                for label, place in places.items()
                if self._cache.admits(label, size, likely_to_recur=recurring)
            }
            if places:
                to_keep = dict(zip(places, Packed.of(parts[0], [*places.values()]), strict=True))
        if known:
            parts.append(unpacked(list(known.values()), data.device))
        order = [*new, *known]
        noise = parts[0] if len(parts) == 1 else Noise.cat(parts)
        noise = noise.take([order.index(row) for row in range(len(data))])
        draws = draws_for(data, None)
        return Problem(data, noise, keys, draws, range(len(data)), options.step), to_keep

    @measuring
    def risk(
        self,
        model: Model,
        y: Tensor,
        physics: Any = None,
        twin: Tensor | None = None,
        *,
        recurring: bool = True,
    ) -> Risk:
        """Estimate the risk of a model on a batch, without warnings.

        Images that are not expected to be `recurring` are cached only once they have come back.
        """
        options = Options.among(vars(self._options) | {"physics": physics, "twin": twin})
        operator = physics_of(model, physics)
        problem, to_keep = self._problem(check_batch(y), options, operator, recurring)
        problem, (response,) = corrected(problem, measure(model, y, problem, options))
        for label, packed in to_keep.items():  # `measure` has waited, so they are on the host
            self._cache.put(label, packed)
        return figures(response, problem, options, y)[0]
