"""Differentiable calls of a model that is being trained."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from wildtorch.blackbox.call import Model, prediction
from wildtorch.blackbox.guard import RandomState, buffers_kept, modules_behind, on_device

_DROPOUTS = (F.dropout, F.dropout1d, F.dropout2d, F.dropout3d)
_DRAWS = (
    torch.rand,
    torch.rand_like,
    torch.randn,
    torch.randn_like,
    torch.randint,
    torch.bernoulli,
)
_DRAWS_IN_PLACE = (Tensor.bernoulli_, Tensor.uniform_, Tensor.normal_)
_NORMS = (F.batch_norm, F.instance_norm)


class _Tape(TorchFunctionMode):
    """Records a call's random draws, and repeats them in the next, which leaves no statistics.

    A compiled graph cannot rewind the random state, so it is the results that are kept.
    """

    def __init__(self) -> None:
        super().__init__()
        self.draws: list[Tensor] = []
        self.replaying = False

    def _drawn(self, draw: Callable[[], Tensor]) -> Tensor:
        if self.replaying:
            return self.draws.pop(0)
        self.draws.append(draw())
        return self.draws[-1].clone()

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _DROPOUTS:
            return args[0] * self._drawn(
                lambda: func(torch.ones_like(args[0]), *args[1:], **kwargs)
            )
        if func in _DRAWS:
            return self._drawn(lambda: func(*args, **kwargs))
        if func in _DRAWS_IN_PLACE:
            return args[0].copy_(self._drawn(lambda: func(args[0].clone(), *args[1:], **kwargs)))
        if self.replaying and func in _NORMS:
            args = (args[0], *(x if x is None else x.clone() for x in args[1:3]), *args[3:])
        elif self.replaying and func is Tensor.add_ and _is_counter(args[0]):
            return args[0]
        return func(*args, **kwargs)


def _is_counter(x: Tensor) -> bool:
    return x.ndim == 0 and x.dtype == torch.long


def call_once(model: Model, y: Tensor, physics: Any, output: Tensor | None = None) -> Tensor:
    """Predict `y` by the model in its own mode, or from the `output` of such a call."""
    if output is None:
        output = model(y.clone()) if physics is None else model(y.clone(), physics)
    return prediction(output, y.dtype, y.shape, physics)


def call_pair(
    model: Model, y: Tensor, moved: Tensor, physics: Any, output: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Run the model in its own mode on both inputs, with the same dropout masks.

    Batch-norm statistics and the random state advance as they would in one plain call on `y`. A
    caller who has made that call gives its `output`, which saves a pass unless the model is random.
    """

    def call(x: Tensor) -> Tensor:
        return call_once(model, x, physics)

    if torch.compiler.is_compiling():
        tape = _Tape()
        with tape:
            fit = call(y)
            tape.replaying = True
            return fit, call(moved)
    random = RandomState(y)

    def again(x: Tensor) -> tuple[Tensor, bool]:
        with random.replayed(), buffers_kept(modules_behind(model)):
            return call(x), output is not None and random.is_past()

    with on_device(y):
        # A model may use its output's memory again.
        fit = call_once(model, y, physics, output).clone()
        second, drew = again(moved)
        if not drew:
            return fit, second
        second = second.clone()
        return again(y)[0], second
