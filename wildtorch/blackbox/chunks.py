"""How many items go into one call of the model."""

import math

import torch
from torch import Tensor

from wildtorch.tensors import has_values

# On a CPU, batching pays only while a network's activations stay in cache.
_CPU_PIXELS = 2**15
_OTHER_PIXELS = 2**21
_BYTES_PER_PIXEL = 4096  # a 64-channel U-Net with room to spare; too little is caught by halving


def pixels(x: Tensor) -> int:
    """Count an item's positions, leaving out the channels of images and volumes."""
    return math.prod(x.shape[2:] if x.ndim >= 4 else x.shape[1:])


def fitting(x: Tensor) -> int:
    """Choose the chunk size for items like those of `x`."""
    budget = _CPU_PIXELS if x.device.type == "cpu" else _OTHER_PIXELS
    if x.is_cuda and has_values(x):
        free = torch.cuda.mem_get_info(x.device)[0]
        cached = torch.cuda.memory_reserved(x.device) - torch.cuda.memory_allocated(x.device)
        budget = (free + cached) // (2 * _BYTES_PER_PIXEL)
    return max(1, budget // pixels(x))


def is_out_of_memory(error: Exception) -> bool:
    """Recognise an allocation failure; only CUDA has a class for it."""
    text = str(error).lower()
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (
        isinstance(error, RuntimeError) and ("out of memory" in text or "can't allocate" in text)
    )
