"""Count what costs time on a GPU besides the model: kernel launches, and waits of the host."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import wildtorch as wt
from wildtorch import memory

_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "lift_fresh"}
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero"}
_INDEXING = {"index", "index_put", "index_put_"}


class Counts(NamedTuple):
    kernels: int  # outside the model, without views and allocations
    reads: int
    calls: int  # of the model


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.kernels = self.reads = self.calls = 0
        self._inside = False
        self._literal: Tensor | None = None  # the last tensor that was made from Python numbers

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        # A mask is counted on the host, and a Python list of indices is copied over.
        indices = [x for x in args[1] if x is not None] if name in _INDEXING else []
        if name in _WAITING or any(x.dtype == torch.bool or x is self._literal for x in indices):
            self.reads += 1
        elif not (self._inside or func.is_view or name in _FREE):
            self.kernels += 1
        result = func(*args, **(kwargs or {}))
        self._literal = result if name == "lift_fresh" else self._literal
        return result

    def model(self, y: Tensor, gamma: float | Tensor = 0.1) -> Tensor:
        """Smooth, with a gamma on the scale of the noise."""
        self.calls, self._inside = self.calls + 1, True
        weight = torch.as_tensor(gamma).reshape(-1, 1, 1, 1)
        out = y.lerp(F.avg_pool2d(y, 5, 1, 2, count_include_pad=False), weight / (weight + 0.05))
        self._inside = False
        return out

    def counting_reads(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def read(*args: Any, **kwargs: Any) -> Any:
            self.reads += 1
            return method(*args, **kwargs)

        return read


def counted(work: Callable[[Callable[..., Tensor]], object]) -> Counts:
    """Count a second run of ``work(model)``, with chunks as large as a GPU's."""
    counter = _Counter()
    with ExitStack() as stack:
        stack.enter_context(patch.object(memory, "_CPU_PIXELS", 2**21))
        work(_Counter().model)
        for name in ("tolist", "numpy"):
            stack.enter_context(
                patch.object(Tensor, name, counter.counting_reads(getattr(Tensor, name)))
            )
        with counter:
            work(counter.model)
    return Counts(counter.kernels, counter.reads, counter.calls)


def mixed_batch(clean: Tensor) -> Tensor:
    """Give eight copies of a picture noise: one heavy-tailed, one clipped, one correlated."""
    generator, laws = torch.Generator().manual_seed(0), wt.simulate
    kinds: list[Any] = [laws.student_t, laws.clipped, laws.correlated, *[laws.gaussian] * 5]
    return torch.cat([kind(clean, 0.1, generator=generator) for kind in kinds])
