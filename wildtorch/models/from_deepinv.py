"""deepinv's denoisers by name, never with random weights."""

import inspect
import os
from pathlib import Path
from typing import Any
from unittest import mock

from torch import nn

from wildtorch.models.channels import with_channels
from wildtorch.models.checkpoints import drunet_shape, fill, read_checkpoint

_CHANNEL_ARGUMENTS = (
    "in_channels",
    "out_channels",
    "img_channels",
    "channels",
    "in_nc",
    "in_chans",
)


def _architecture(name: str, weights: dict[str, Any]) -> tuple[int | None, dict[str, Any]]:
    """Read from the weights what they show of the constructor's arguments."""
    if shape := drunet_shape(weights):
        return shape[0], {"nc": shape[1], "nb": shape[2]}
    if name == "DnCNN" and "in_conv.weight" in weights:
        width, channels = weights["in_conv.weight"].shape[:2]
        depth = sum(key.endswith("weight") for key in weights)
        return channels, {"nf": width, "depth": depth, "bias": "in_conv.bias" in weights}
    return None, {}


def from_deepinv(name: str, path: Path | None, channels: int) -> nn.Module:
    """Build ``deepinv.models.<name>``, with weights from `path` or else from deepinv's hub."""
    import deepinv

    build = getattr(deepinv.models, name, None)
    if not callable(build):
        raise ValueError(f"deepinv.models has no denoiser named {name!r}")
    accepted = inspect.signature(build).parameters
    weights = read_checkpoint(path)[0] if path else {}
    own, options = _architecture(name, weights)
    own = own or (3 if channels == 3 else 1)
    options |= dict.fromkeys(_CHANNEL_ARGUMENTS, own) | {"pretrained": None if path else "download"}
    options = {key: value for key, value in options.items() if key in accepted}
    try:
        with mock.patch.dict(os.environ, TORCH_FORCE_WEIGHTS_ONLY_LOAD="1"):
            net = build(**options)
    except Exception as error:
        if not isinstance(error, OSError) and "Download" not in type(error).__name__:
            raise
        raise OSError(
            f"could not download the weights of deepinv's {name}; connect to the network, or "
            f"give a local file as deepinv:{name}:PATH"
        ) from error
    if path:
        fill(net, weights, path)
    elif "pretrained" not in accepted and any(True for _ in net.parameters()):
        raise ValueError(f"deepinv has no weights for {name}; give yours as deepinv:{name}:PATH")
    fixed_channels = any(argument in accepted for argument in _CHANNEL_ARGUMENTS)
    return with_channels(net, own, channels) if fixed_channels else net
