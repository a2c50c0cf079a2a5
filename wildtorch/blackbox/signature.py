"""Know a model again by what it does, which serves for a lambda too, and notices new weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from wildtorch.blackbox.box import black_box
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.traits import has_strength
from wildtorch.transfer import numbers, sent

_SIDE, _PROJECTIONS = 64, 32
_GAMMAS = (0.03, 0.2)
_SAME = 3e-3  # the relative distance of two signatures; it allows for another device's rounding


class Signature(NamedTuple):
    """Random projections of what a model changes in a fixed test picture."""

    shape: list[int]  # (C, H, W)
    values: list[float]


def _projections(model: Model, shape: Sequence[int], like: Tensor) -> list[float]:
    """Run it on a noisy pattern that reaches beyond 0 and 1."""
    rng = np.random.RandomState(0)  # whose numbers stay the same in every release of NumPy
    rows, columns = np.indices(shape[1:])
    pattern = 0.5 + 0.45 * np.sin(rows / 5) * np.sign(np.sin(columns / 7))
    y = sent(
        torch.tensor(pattern + 0.1 * rng.standard_normal((1, *shape))), like.device, like.dtype
    )
    with black_box(model, y) as box:
        outputs = [box(y, [0], [gamma]) for gamma in (_GAMMAS if has_strength(model) else [None])]
    change = torch.cat([(output.float() - y.float()).flatten() for output in outputs])
    signs = sent(torch.tensor(rng.randint(2, size=len(change)) * 2 - 1), like.device, change.dtype)
    parts = (change * signs).tensor_split(_PROJECTIONS)
    return list(numbers(torch.stack([part.sum() for part in parts])))


def _on(model: Model, shape: Sequence[int], like: Tensor) -> Signature | None:
    try:
        values = _projections(model, shape, like)
    except Exception:  # a model may take nothing but its own kind of picture
        return None
    return Signature(list(shape), values) if all(map(math.isfinite, values)) else None


def signature_of(model: Model, y: Tensor) -> Signature | None:
    """Take it on a small picture, or else on one of the size of `y`; None if both fail."""
    return _on(model, (y.shape[1], _SIDE, _SIDE), y) or _on(model, y.shape[1:], y)


def has_signature(model: Model, y: Tensor, signatures: Sequence[Signature]) -> bool:
    """Tell whether a model for data like `y` has one of these."""

    def matches(known: Signature) -> bool:
        own, limit = _on(model, known.shape, y), _SAME * math.hypot(*known.values)
        return own is not None and math.dist(own.values, known.values) <= limit

    return any(matches(known) for known in signatures if known.shape[0] == y.shape[1])
