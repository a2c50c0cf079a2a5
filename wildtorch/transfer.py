"""What passes between host and device. Only a read to the host is a sync."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def has_values(x: Tensor) -> bool:
    """Tell a real tensor from a fake or meta one, which has only a shape and a device."""
    return not x.is_meta and type(x).__name__ != "FakeTensor"


def flags(condition: Tensor) -> list[bool]:
    """Read a (B,) condition to the host; one without values reads as all false."""
    return condition.tolist() if has_values(condition) else [False] * len(condition)


def numbers(x: Tensor) -> Any:
    """Read a tensor as nested lists; one without values reads as zeros."""
    return x.tolist() if has_values(x) else np.zeros(x.shape).tolist()


def any_true(condition: Tensor) -> bool:
    """Read whether any element is true; see `flags`."""
    return has_values(condition) and bool(condition.any())


def sent(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Put numbers, or a tensor, on a device."""
    if not isinstance(values, Tensor):
        values = torch.tensor(values, dtype=dtype, device="cpu")
    return values.to(device, dtype, non_blocking=device.type == "cuda")


def picker(rows: Sequence[int], device: torch.device, dim: int = 0) -> Callable[[Tensor], Tensor]:
    """Return a function that picks rows; a run of neighbours costs no copy."""
    first = rows[0]
    if list(rows) == list(range(first, first + len(rows))):
        return lambda x: x.narrow(dim, first, len(rows))
    index = sent(rows, device)
    return lambda x: x.index_select(dim, index)


def take(x: Tensor, rows: Sequence[int]) -> Tensor:
    """Pick rows."""
    return picker(rows, x.device)(x)


@functools.lru_cache(256)
def _kept(build: Callable[..., Any], *arguments: Hashable) -> Any:
    with torch.inference_mode(False):
        return build(*arguments)


def constant(build: Callable[..., Any], like: Tensor, *arguments: Hashable) -> Any:
    """Return ``build(*arguments, dtype, device)``, a small table that is made once for each."""
    if torch.compiler.is_compiling() or not has_values(like):
        return build(*arguments, like.dtype, like.device)
    return _kept(build, *arguments, like.dtype, like.device)


def _tensor(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def table(values: tuple[Any, ...], like: Tensor) -> Tensor:
    """Return fixed numbers in the type, and on the device, of `like`."""
    return constant(_tensor, like, values)
