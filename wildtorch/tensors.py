"""Means over each item of a batch, and the few reads from device to host."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.nn import functional as F


def mean(x: Tensor) -> Tensor:
    """Average each item: (B, ...) to (B,)."""
    return x.reshape(len(x), -1).mean(1)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return the paper's inner product, a mean over each item."""
    return mean(a * b)


def norm(x: Tensor) -> Tensor:
    """Return the paper's norm, the root mean square of each item."""
    return inner(x, x).sqrt()


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Shape (B,) values to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def strength(gamma: float | Tensor, like: Tensor) -> Tensor:
    """Shape one number, or one per item, to broadcast against `like`."""
    values = gamma.to(like) if isinstance(gamma, Tensor) else like.new_full((1,), gamma)
    if values.numel() not in (1, len(like)):
        raise ValueError(f"expected one strength or {len(like)}, got {values.numel()}")
    return per_item(values, like)


def working(x: Tensor) -> Tensor:
    """Detach `x` and widen it to at least float32, in which every sum is taken."""
    return x.detach().to(torch.promote_types(x.dtype, torch.float32))


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch a caller's autocast off for our own products."""
    kind = like.device.type
    return (
        torch.autocast(kind, enabled=False)
        if torch.amp.is_autocast_available(kind)
        else nullcontext()
    )


def tiny(like: Tensor) -> float:
    """Return a positive number small enough only to prevent 0 / 0."""
    return torch.finfo(like.dtype).tiny


def take(x: Tensor, rows: Sequence[int]) -> Tensor:
    """Pick rows; a run of neighbours costs no copy."""
    first = rows[0]
    if list(rows) == list(range(first, first + len(rows))):
        return x.narrow(0, first, len(rows))
    return x.index_select(0, torch.tensor(rows, device=x.device))


def has_values(x: Tensor) -> bool:
    """Tell a real tensor from a fake or meta one, which has only a shape and a device."""
    return not x.is_meta and type(x).__name__ != "FakeTensor"


def flags(condition: Tensor) -> list[bool]:
    """Read a (B,) condition to the host; one without values reads as all false."""
    return condition.tolist() if has_values(condition) else [False] * len(condition)


def any_true(condition: Tensor) -> bool:
    """Read whether any element is true; see `flags`."""
    return has_values(condition) and bool(condition.any())


def box_mean(x: Tensor, size: int, dims: Sequence[int]) -> Tensor:
    """Average over an odd window along each of `dims`; the window shrinks at the edges."""
    for dim in dims:
        length = x.shape[dim]
        reach = min(size // 2, length - 1)
        pads = [0, 0] * (x.ndim - 1 - dim % x.ndim) + [reach, reach]
        padded = F.pad(x, pads)
        x = x.clone()
        for offset in range(2 * reach + 1):
            if offset != reach:
                x += padded.narrow(dim, offset, length)
        index = torch.arange(length, device=x.device)
        count = 1 + index.clamp(max=reach) + index.flip(0).clamp(max=reach)
        x /= count.view(-1, *[1] * (x.ndim - 1 - dim % x.ndim))
    return x
