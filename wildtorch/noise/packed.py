"""The noise of single items, kept on the host. A batch goes there and back in one copy each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from wildtorch.findings import Finding
from wildtorch.noise.description import Noise
from wildtorch.transfer import sent, take

Fields = tuple[tuple[str | Finding, torch.Size, torch.dtype], ...]


def _parts(noise: Noise) -> dict[str | Finding, Tensor]:
    named = [(name, x) for name, x in vars(noise).items() if isinstance(x, Tensor)]
    return dict([*named, *noise.findings.items()])


@dataclass(frozen=True)
class Packed:
    """One item's noise as a row of numbers."""

    fields: Fields
    row: Tensor

    @staticmethod
    def size(noise: Noise) -> int:
        """Count the bytes that one item takes."""
        entries = sum(x.shape[1:].numel() for x in _parts(noise).values())
        return entries * noise.variance.element_size()

    @classmethod
    def of(cls, noise: Noise, rows: Sequence[int]) -> list["Packed"]:
        """Send some items to the host without waiting; any later read from the device does."""
        parts = _parts(noise)
        fields = tuple((key, x.shape[1:], x.dtype) for key, x in parts.items())
        table = take(torch.cat([x.reshape(len(x), -1) for x in parts.values()], 1), rows)
        kept = table.to("cpu", non_blocking=table.is_cuda, copy=True)
        return [cls(fields, row) for row in kept]


def _unpacked(fields: Fields, table: Tensor) -> Noise:
    columns = table.split([shape.numel() for _, shape, _ in fields], 1)
    parts: dict[Any, Any] = {
        key: x.reshape(len(x), *shape).to(dtype)
        for (key, shape, dtype), x in zip(fields, columns, strict=True)
    }
    findings = {key: parts.pop(key) for key in list(parts) if isinstance(key, Finding)}
    return Noise(findings=findings, **parts)


def unpacked(items: Sequence[Packed], device: torch.device) -> Noise:
    """Bring items back as one batch."""
    runs = [
        _unpacked(fields, sent(torch.stack([item.row for item in run]), device))
        for fields, run in groupby(items, lambda item: item.fields)
    ]
    return runs[0] if len(runs) == 1 else Noise.cat(runs)
