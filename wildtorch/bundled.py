"""The weights that ship with the package."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from wildtorch.transfer import has_values

Net = TypeVar("Net", bound=nn.Module)

_SHARED: dict[tuple[str, torch.device], Any] = {}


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


def shared(build: Callable[[], Net], name: str, like: Tensor) -> Net:
    """Return our own frozen copy of a network on the device of `like`, loading it once."""
    nets = _SHARED if has_values(like) else {}
    if (name, like.device) not in nets:
        net = load(build, name, like.device).requires_grad_(False)
        with torch.inference_mode(False):
            for weight in (p for p in net.parameters() if p.ndim == 4):
                weight.data = weight.clone(memory_format=torch.channels_last)
        nets[name, like.device] = net
    return nets[name, like.device]
