"""The weights that ship with the package."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch
from torch import nn

Net = TypeVar("Net", bound=nn.Module)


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
