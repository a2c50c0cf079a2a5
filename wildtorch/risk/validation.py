"""Repeatable risks for a validation set that comes back every epoch, and their cache."""

import hashlib
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import count, groupby
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import check_batch
from wildtorch.findings import Finding
from wildtorch.models.built_in import with_pilot_of
from wildtorch.noise.description import Noise, concatenated
from wildtorch.precision import measuring
from wildtorch.risk.choice import estimator_of, pointwise_estimator, suited_to
from wildtorch.risk.estimate import estimate_model
from wildtorch.risk.estimator import Pointwise
from wildtorch.risk.probe import Probe, default_draws
from wildtorch.risk.problem import Options, prepare
from wildtorch.risk.report import Figures, figures
from wildtorch.transfer import sent, take

_REMEMBERED = 2**17  # images whose last visit is known, although their estimates are not kept

Label = tuple[bytes, bool]  # the hash of an image, and whether no operator measured it
Columns = tuple[tuple[str | Finding, torch.Size, torch.dtype], ...]


def _columns(noise: Noise) -> dict[str | Finding, Tensor]:
    return dict([*noise.tensors().items(), *noise.findings.items()])


@dataclass(frozen=True)
class Packed:
    """One item's noise estimate as a row of numbers, so that a batch moves in one copy."""

    kind: type[Noise]
    columns: Columns
    row: Tensor

    @staticmethod
    def size(noise: Noise) -> int:
        """Count the bytes that one item takes."""
        entries = sum(x.shape[1:].numel() for x in _columns(noise).values())
        return entries * noise.variance.element_size()

    @classmethod
    def of(cls, noise: Noise, rows: Sequence[int]) -> list["Packed"]:
        """Send some items to the host without waiting; they have arrived after the next sync."""
        parts = _columns(noise)
        columns = tuple((key, x.shape[1:], x.dtype) for key, x in parts.items())
        table = take(torch.cat([x.reshape(len(x), -1) for x in parts.values()], 1), rows)
        kept = table.to("cpu", non_blocking=table.is_cuda, copy=True)
        return [cls(type(noise), columns, row) for row in kept]


def _unpacked(items: Sequence[Packed], device: torch.device) -> list[Noise]:
    """Bring items back, as one batch for each run of like ones."""
    batches = []
    for (kind, columns), run in groupby(items, lambda item: (item.kind, item.columns)):
        table = sent(torch.stack([item.row for item in run]), device)
        values = table.split([shape.numel() for _, shape, _ in columns], 1)
        parts: dict[Any, Any] = {
            key: x.reshape(len(x), *shape).to(dtype)
            for (key, shape, dtype), x in zip(columns, values, strict=True)
        }
        findings = {key: parts.pop(key) for key in list(parts) if isinstance(key, Finding)}
        batches.append(kind(findings=findings, **parts))
    return batches


class NoiseCache:
    """Holds at most `capacity` bytes, and prefers images that recur to those that do not.

    Evicting the least recently used entry would never give a hit on a validation set that is larger
    than the cache. So an image only displaces entries that have gone unused since its own last
    visit, as in LIRS (Jiang and Zhang, 2002), and one that is seen once displaces nothing.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity, self.used, self._clock = capacity, 0, count()
        # Both are ordered by the time of the last visit.
        self._kept: OrderedDict[Hashable, tuple[int, Packed]] = OrderedDict()
        self._passed: OrderedDict[Hashable, int] = OrderedDict()

    def get(self, image: Hashable) -> Packed | None:
        """Return an image's estimate, if it is kept."""
        if image not in self._kept:
            return None
        _, packed = self._kept.pop(image)
        self._kept[image] = next(self._clock), packed
        return packed

    def admits(self, image: Hashable, size: int, *, likely_to_recur: bool) -> bool:
        """Note a visit of an image that is not kept, and make room for it if it deserves that."""
        last_visit = self._passed.pop(image, None)
        while last_visit is not None and self._kept and self.used + size > self.capacity:
            stalest, (visit, packed) = next(iter(self._kept.items()))
            if visit > last_visit:
                break
            del self._kept[stalest]
            self.used -= packed.row.nbytes
        if self.used + size <= self.capacity and (likely_to_recur or last_visit is not None):
            return True
        self._passed[image] = next(self._clock)
        if len(self._passed) > _REMEMBERED:
            self._passed.popitem(last=False)
        return False

    def put(self, image: Hashable, packed: Packed) -> None:
        """Keep an estimate in memory of its own, which is not page-locked, if it fits."""
        if image not in self._kept and self.used + packed.row.nbytes <= self.capacity:
            self._kept[image] = next(self._clock), replace(packed, row=packed.row.clone())
            self.used += packed.row.nbytes


def _hashes(data: Tensor) -> list[bytes]:
    head = f"{data.shape[1:]}{data.dtype}".encode()
    digests = [hashlib.sha256(head) for _ in range(len(data))]
    for digest, item in zip(digests, data.contiguous().cpu().numpy(), strict=True):
        digest.update(item.data)
    return [digest.digest() for digest in digests]


class FixedNoise:
    """Ties the noise estimate and the signs of an image to its content.

    Neither then depends on the epoch, the batch, the order or the rank.
    """

    def __init__(self, options: Options, cache_bytes: int) -> None:
        self._options, self._cache = options, NoiseCache(cache_bytes)

    def __getstate__(self) -> dict[str, Any]:
        """Keep the estimates out of copies and checkpoints; they can be recomputed."""
        return {"_options": self._options, "_room": self._cache.capacity}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also open the state of the first release, which held each option by itself."""
        loose = {f.name: state[f"_{f.name}"] for f in fields(Options) if f"_{f.name}" in state}
        self._options = state.get("_options") or Options(**loose)
        self._cache = NoiseCache(state["_room"])

    def _admitted(self, noise: Noise, labels: list[Label], recurring: bool) -> dict[Label, Packed]:
        rows, size = {label: row for row, label in enumerate(labels)}, Packed.size(noise)
        kept = [own for own in rows if self._cache.admits(own, size, likely_to_recur=recurring)]
        packed = Packed.of(noise, [rows[label] for label in kept]) if kept else []
        return dict(zip(kept, packed, strict=True))

    def _estimator(
        self, data: Tensor, operator: Any, recurring: bool
    ) -> tuple[Pointwise, dict[Label, Packed]]:
        """Estimate the noise of new images and recall that of others; also return what to keep."""
        labels = [(name, operator is None) for name in _hashes(data)]
        keys = sent([int.from_bytes(name[:4]) for name, _ in labels], data.device)
        known = {row: kept for row, label in enumerate(labels) if (kept := self._cache.get(label))}
        if operator is not None and len(known) < len(data):
            known = {}  # an operator may have a mask for each item, so its batch goes whole
        new, parts, to_keep = [row for row in range(len(data)) if row not in known], [], {}
        if new:
            problem = prepare(take(data, new), self._options, operator)
            parts.append(pointwise_estimator(problem, keys=take(keys, new)).noise)
            to_keep = self._admitted(parts[0], [labels[row] for row in new], recurring)
        parts += _unpacked(list(known.values()), data.device)
        noise, order = parts[0] if len(parts) == 1 else concatenated(parts), [*new, *known]
        noise = noise.take([order.index(row) for row in range(len(data))])
        probe = Probe(data, range(len(data)), keys, default_draws(data), self._options.step)
        return estimator_of(probe, noise, self._options.profile), to_keep

    @measuring
    def figures(
        self,
        model: Model,
        y: Tensor,
        physics: Any = None,
        twin: Tensor | None = None,
        *,
        recurring: bool = True,
    ) -> Figures:
        """Estimate the risk of a model on a batch, without warnings.

        Images that are not expected to be `recurring` are cached only once they have come back.
        """
        options = replace(self._options, physics=physics, twin=twin)
        data, operator = check_batch(y), physics_of(model, physics)
        if twin is None:
            estimator, to_keep = self._estimator(data, operator, recurring)
        else:  # it needs no signs, and costs too little to keep
            problem = prepare(data, options, operator)
            estimator, to_keep = pointwise_estimator(problem, keys=data.new_empty(0)), {}
        model = with_pilot_of(options.profile, model)
        estimate = estimate_model(
            model, y, suited_to(model, y, estimator, options.profile), options
        )
        for label, packed in to_keep.items():  # that has waited, so they are on the host
            self._cache.put(label, packed)
        return figures(estimate, estimate.estimator.assess(estimate.measurement), options)
