"""The weights that ship with the package."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from wildtorch.transfer import has_values

Net = TypeVar("Net", bound=nn.Module)
Function = TypeVar("Function", bound=Callable[..., Any])
Arrays = Mapping[str, np.ndarray]

_SHARED: dict[str, Any] = {}


def arrays_of(name: str) -> Arrays:
    """Read ``weights/<name>.safetensors``."""
    from safetensors.numpy import load_file

    package = Path(__file__).parent
    folder = package / "_weights" if (package / "_weights").is_dir() else package.parent / "weights"
    return load_file(folder / f"{name}.safetensors")


def _filled(build: Callable[[], Net], arrays: Arrays, device: torch.device | str) -> Net:
    with torch.inference_mode(False):
        with torch.device("meta"):
            net = build()
        state = {key: torch.tensor(array, device=device) for key, array in arrays.items()}
        net.load_state_dict(state, assign=True)
    return net.eval()


def load(build: Callable[[], Net], name: str, device: torch.device | str = "cpu") -> Net:
    """Build a network and fill it with the shipped weights of a name, drawing no random number."""
    return _filled(build, arrays_of(name), device)


def frozen(build: Callable[[], Net], arrays: Arrays, device: torch.device) -> Net:
    """Build a network without gradients, in the layout in which convolutions are fastest."""
    net = _filled(build, arrays, device).requires_grad_(False)
    with torch.inference_mode(False):
        state = net.state_dict()
        kernels = {
            k: v.clone(memory_format=torch.channels_last) for k, v in state.items() if v.ndim == 4
        }
        net.load_state_dict(state | kernels, assign=True)
    return net


def run_once_by_compilers(function: Function) -> Function:
    """Do as `torch.compiler.assume_constant_result`, which takes a second to import."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@run_once_by_compilers
def _loaded(build: Callable[[], nn.Module], name: str, device: torch.device) -> str:
    """Load a network unless that was done before, and return its key."""
    if (key := f"{name} on {device}") not in _SHARED:
        _SHARED[key] = frozen(build, arrays_of(name), device)
    return key


def shared(build: Callable[[], Net], name: str, like: Tensor) -> Net:
    """Return our own frozen copy of a network on the device of `like`, loading it once."""
    if not torch.compiler.is_compiling() and not has_values(like):
        return frozen(build, arrays_of(name), like.device)
    key = _loaded(build, name, like.device)
    return _SHARED[key]
