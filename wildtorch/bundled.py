"""The weights that ship with the package."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from wildtorch.transfer import has_values

Net = TypeVar("Net", bound=nn.Module)

_SHARED: dict[str, Any] = {}


def load(build: Callable[[], Net], name: str, device: torch.device | str = "cpu") -> Net:
    """Build a network and fill it from ``weights/<name>.safetensors``, drawing no random number."""
    from safetensors.numpy import load_file

    package = Path(__file__).parent
    folder = package / "_weights" if (package / "_weights").is_dir() else package.parent / "weights"
    arrays = load_file(folder / f"{name}.safetensors")
    with torch.inference_mode(False):
        with torch.device("meta"):
            net = build()
        state = {key: torch.tensor(array, device=device) for key, array in arrays.items()}
        net.load_state_dict(state, assign=True)
    return net.eval()


def _frozen(build: Callable[[], Net], name: str, device: torch.device) -> Net:
    net = load(build, name, device).requires_grad_(False)
    with torch.inference_mode(False):
        state = net.state_dict()
        kernels = {
            k: v.clone(memory_format=torch.channels_last) for k, v in state.items() if v.ndim == 4
        }
        net.load_state_dict(state | kernels, assign=True)
    return net


def _loaded(build: Callable[[], nn.Module], name: str, device: torch.device) -> str:
    """Load a network unless that was done before, and return its key."""
    if (key := f"{name} on {device}") not in _SHARED:
        _SHARED[key] = _frozen(build, name, device)
    return key


# As `torch.compiler.assume_constant_result`, which takes a second to import: a compiler then runs
# the function once instead of tracing it.
vars(_loaded)["_dynamo_marked_constant"] = True


def shared(build: Callable[[], Net], name: str, like: Tensor) -> Net:
    """Return our own frozen copy of a network on the device of `like`, loading it once."""
    if not torch.compiler.is_compiling() and not has_values(like):
        return _frozen(build, name, like.device)
    key = _loaded(build, name, like.device)
    return _SHARED[key]
