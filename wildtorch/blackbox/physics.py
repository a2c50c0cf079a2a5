"""Inverse problems as black boxes: the map from measurements to predicted measurements."""

import copy
from typing import Any

from torch import Tensor, nn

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
        if buffer.ndim >= 4 and len(buffer) == batch
    ]


def split_by_item(physics: Any, batch: int) -> list[Any] | None:
    """Split an operator with a mask or filter per item; None if all items share one."""
    if not _batched_buffers(physics, batch):
        return None
    shared = {id(buffer): buffer for buffer in physics.buffers()}
    parts = [copy.deepcopy(physics, dict(shared)) for _ in range(batch)]
    for item, part in enumerate(parts):
        for module, name in _batched_buffers(part, batch):
            setattr(module, name, getattr(module, name)[item : item + 1])
    return parts


def observed(physics: Any, y: Tensor) -> Tensor | None:
    """Mark the entries of `y` that were measured, where a mask zeroes the others."""
    if ("deepinv", "Inpainting") not in lineage(physics):
        return None
    return (physics.mask != 0).expand_as(y)
