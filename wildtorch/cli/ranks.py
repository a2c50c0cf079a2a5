"""The device of this process, and its share of the work under ``torchrun``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from torch import distributed


def pick_device(name: str | None) -> torch.device:
    """Return the named device, or CUDA, then MPS, then the CPU. Each rank gets its own GPU."""
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and torch.cuda.is_available():
            device = torch.device(
                "cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
            )
        if device.type == "cuda":  # or every rank would also put tensors on the first GPU
            torch.cuda.set_device(device)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, AttributeError, ImportError, ValueError):
        raise ValueError(f"the device {name!r} is not available here; try --device cpu") from None
    return device


@dataclass(frozen=True)
class Ranks:
    """This process among all."""

    rank: int = 0
    count: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Wait for every rank and return each one's value."""
        values = [value] * self.count
        if self.count > 1:
            distributed.all_gather_object(values, value)
        return values


@contextmanager
def joined() -> Iterator[Ranks]:
    """Join the other ranks, if any. Only small results travel, so gloo serves every device."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    distributed.init_process_group("gloo", timeout=timedelta(days=7))  # shares can be very uneven
    try:
        yield Ranks(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
