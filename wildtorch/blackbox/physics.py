"""Inverse problems as black boxes: the map from measurements to predicted measurements."""

import copy
from typing import Any

import torch
from torch import nn

from wildtorch.blackbox.traits import lineage, unwrapped


def physics_of(model: object, physics: Any) -> Any:
    """Return the operator that was passed, or else the one that the model holds."""
    if physics is None:
        physics = getattr(unwrapped(model), "physics", None)
        return physics if hasattr(physics, "A") else None
    if not hasattr(physics, "A"):
        raise TypeError(f"physics must have a method A(x), as deepinv's do; got {type(physics)}")
    return physics


def _batched_buffers(physics: Any, batch: int) -> list[tuple[nn.Module, str]]:
    if batch == 1 or not isinstance(physics, nn.Module):
        return []
    return [
        (module, name)
        for module in physics.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if buffer.ndim >= (1 if ("deepinv", "NoiseModel") in lineage(module) else 4)
        and len(buffer) == batch
        and name != "initial_random_state"
    ]


def split_by_item(physics: Any, batch: int) -> list[Any] | None:
    """Split an operator with a mask, filter or noise level per item; None if there is none."""
    if not _batched_buffers(physics, batch):
        return None
    held = [value for module in physics.modules() for value in vars(module).values()]
    generators = [value for value in held if isinstance(value, torch.Generator)]
    shared = {id(thing): thing for thing in (*physics.buffers(), *generators)}
    parts = [copy.deepcopy(physics, dict(shared)) for _ in range(batch)]
    for item, part in enumerate(parts):
        for module, name in _batched_buffers(part, batch):
            setattr(module, name, getattr(module, name)[item : item + 1])
    return parts
