"""Whose precision holds where: a caller's autocast applies to their model and to nothing else.

The library's statistics are small differences of large sums, and cuFFT takes half precision only
at powers of two. So every public call switches autocast off, by `measuring` or `full_precision`,
and `callers_precision` or `autocast_to` switches it on again for the calls of the model.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_DEVICE_KINDS = ("cpu", "cuda", "mps", "xpu")
# The caller's autocast type for each kind of device, while `measuring` has it switched off.
_suspended: ContextVar[dict[str, torch.dtype] | None] = ContextVar("suspended", default=None)


def _callers_types() -> dict[str, torch.dtype]:
    if not torch.compiler.is_compiling() and (suspended := _suspended.get()) is not None:
        return suspended
    enabled = [kind for kind in _DEVICE_KINDS if torch.is_autocast_enabled(kind)]
    return {kind: torch.get_autocast_dtype(kind) for kind in enabled}


def autocast_type(device: torch.device) -> torch.dtype | None:
    """Return the type to which the caller's autocast rounds on a device, or None if it is off."""
    return _callers_types().get(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch autocast off for a stretch that calls no model. `torch.compile` can trace this."""
    kind = device.type
    return torch.autocast(kind, enabled=False) if kind in _DEVICE_KINDS else nullcontext()


def autocast_to(dtype: torch.dtype | None, device: torch.device) -> AbstractContextManager[object]:
    """Restore an `autocast_type` inside `full_precision`, for a call of the caller's model."""
    return nullcontext() if dtype is None else torch.autocast(device.type, dtype)


@contextmanager
def _autocast(types: dict[str, torch.dtype], *, enabled: bool) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_suspended.reset, _suspended.set(None if enabled else types))
        for kind, dtype in types.items():
            # Weights that are cast without gradients must not be cached for a training step.
            stack.enter_context(torch.autocast(kind, dtype, enabled, cache_enabled=False))
        yield


def callers_precision() -> AbstractContextManager[None]:
    """Restore the caller's autocast, inside `measuring`, for a call of their model."""
    return _autocast(_callers_types(), enabled=True)


def measuring(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public call without autocast or gradients.

    It also leaves inference mode, in which a model that uses autograd would fail.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        suspended = _autocast(_callers_types(), enabled=False)
        with torch.inference_mode(False), torch.no_grad(), suspended:
            return function(*args, **kwargs)

    return wrapper
