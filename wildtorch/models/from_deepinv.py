"""deepinv's denoisers by name, never with random weights."""

import importlib.util
import inspect
import io
import os
from contextlib import redirect_stdout
from typing import Any
from unittest import mock

from torch import Tensor, nn

from wildtorch.blackbox.traits import required_arguments
from wildtorch.models.channels import CHANNEL_ARGUMENTS, with_channels
from wildtorch.models.checkpoints import Checkpoint
from wildtorch.models.hurault import drunet_shape, gradient_step

_HUB_NAMES = {"Restormer": "denoising", "MPRNet": "denoising", "RAM": True}
_COLOUR_ON_THE_HUB = ("DiffUNet", "MPRNet", "NCSNpp", "PromptIR", "SCUNet")
_WRAPPER = "it wraps another model"
_REFUSED = {
    "Denoiser": "it is only a base class",
    "DiffusersDenoiserWrapper": _WRAPPER,
    "ScoreModelWrapper": _WRAPPER,
    "MMSE": "it needs a data set",
    "Poisson2Sparse": "it trains its weights further in every call, so no two refits are alike",
}


class _BySigma(nn.Module):
    """RAM takes an operator in the place of the noise level."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, y: Tensor, gamma: float) -> Tensor:
        return self.net(y, sigma=gamma)


def _read_arguments(name: str, checkpoint: Checkpoint) -> dict[str, Any]:
    """Read from a checkpoint what it shows of the constructor's arguments."""
    weights = checkpoint.weights

    def count(start: str, end: str = "") -> int:
        return sum(key.startswith(start) and key.endswith(end) for key in weights)

    if name == "DRUNet" and (shape := drunet_shape(weights)):
        return shape.arguments | {"act_mode": checkpoint.options.get("act_mode", "R")}
    if name == "DnCNN" and "in_conv.weight" in weights:
        width = len(weights["in_conv.weight"])
        return {"nf": width, "depth": count("", "weight"), "bias": "in_conv.bias" in weights}
    if name == "FFDNet" and "blocks.0.0.weight" in weights:
        layers = count("blocks.", ".0.weight") + 1
        return {"nf": len(weights["blocks.0.0.weight"]), "n_conv_layers": layers}
    if name == "Restormer":
        return {"LayerNorm_type": "WithBias" if count("", "norm1.body.bias") else "BiasFree"}
    if name == "UNet" and "Conv1.0.weight" in weights:
        keys = (f"Conv{scale + 1}.0.weight" for scale in range(count("Conv", ".0.weight")))
        widths = [len(weights[key]) for key in keys if key in weights]
        norm = bool(count("", "running_mean"))
        return {
            "channels_per_scale": widths,
            "batch_norm": norm,
            "bias": "Conv_1x1.bias" in weights,
        }
    return {}


def _from_hub(name: str, build: Any, arguments: dict[str, Any], own: int) -> nn.Module:
    if name == "ADMUNet":
        raise ValueError(
            "deepinv's weights for ADMUNet need a class label; give others as deepinv:ADMUNet:PATH"
        )
    accepted = inspect.signature(build).parameters
    if "pretrained" in accepted:
        arguments = arguments | {"pretrained": _HUB_NAMES.get(name, "download")}
    if name == "FFDNet" and own == 3:
        arguments |= {"n_conv_layers": 12, "nf": 96}
    if name == "BM3D":  # without that package, deepinv has a version of its own
        arguments = {"use_legacy": importlib.util.find_spec("bm3d") is not None}
    try:
        # Some announce their download, which would spoil the JSON lines.
        only_weights = mock.patch.dict(os.environ, TORCH_FORCE_WEIGHTS_ONLY_LOAD="1")
        with only_weights, redirect_stdout(io.StringIO()):
            net = build(**arguments)
    except Exception as error:
        if not isinstance(error, OSError) and "Download" not in type(error).__name__:
            raise
        raise OSError(
            f"could not download the weights of deepinv's {name}; connect to the network, or "
            f"give a local file as deepinv:{name}:PATH"
        ) from error
    if "pretrained" not in accepted and any(True for _ in net.parameters()):
        raise ValueError(f"deepinv has no weights for {name}; give yours as deepinv:{name}:PATH")
    return net


def _constructor(name: str) -> Any:
    import deepinv

    build = getattr(deepinv.models, name, None)
    if not callable(build):
        raise ValueError(f"deepinv.models has no denoiser named {name!r}")
    needs = [
        argument for argument in required_arguments(build) if argument not in CHANNEL_ARGUMENTS
    ]
    if reason := _REFUSED.get(name, needs and f"it needs {', '.join(needs)}"):
        raise ValueError(
            f"deepinv's {name} cannot be loaded by name, since {reason}; build a model in a "
            "function and pass file.py:function"
        )
    return build


def from_deepinv(name: str, checkpoint: Checkpoint | None, channels: int) -> nn.Module:
    """Build ``deepinv.models.<name>``, with the weights given or else those of deepinv's hub."""
    build = _constructor(name)
    if checkpoint and name == "GSDRUNet":
        return gradient_step(checkpoint, channels, as_deepinv=True)
    if checkpoint and name == "DRUNet" and checkpoint.under("student_grad."):
        raise ValueError(f"{checkpoint.path}: these weights are a GSDRUNet's, not a DRUNet's")
    accepted = inspect.signature(build).parameters
    counts = [key for key in CHANNEL_ARGUMENTS if key in accepted and name != "RAM"]
    own = 3 if channels == 3 or (name in _COLOUR_ON_THE_HUB and not checkpoint) else 1
    if checkpoint is None:
        net = _from_hub(name, build, dict.fromkeys(counts, own), own)
    else:
        read = _read_arguments(name, checkpoint) | {"pretrained": None}
        read = {key: value for key, value in read.items() if key in accepted}
        numbers = dict.fromkeys((own, 4 - own, channels, 2)) if counts else [own]
        net, used = checkpoint.first_fit(build, (dict.fromkeys(counts, n) | read for n in numbers))
        own = used[counts[0]] if counts else own
    if name == "RAM":
        return with_channels(_BySigma(net), channels if channels <= 3 else 1, channels)
    if name == "DScCP":
        return with_channels(net, 3, channels)
    return with_channels(net, own, channels) if counts else net
