"""Networks from checkpoint files, which are read as data and never as code."""

import argparse
import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from wildtorch.denoisers.gradient_step import GradientStep
from wildtorch.models.channels import with_channels

_NESTS = ("state_dict", "params_ema", "params", "model", "net")
_GRADIENT_STEP_PREFIXES = ("student_grad.model.", "net.")


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        if is_safetensors:
            from safetensors.torch import load_file

            return load_file(path)
        # Lightning stores a run's options in these two containers, which run nothing.
        options = (dict, "pytorch_lightning.utilities.parsing.AttributeDict")
        with torch.serialization.safe_globals([argparse.Namespace, options]):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        wanted = re.search(r"GLOBAL (\S+)", str(error))
        if (isinstance(error, pickle.UnpicklingError) and wanted) or "TorchScript" in str(error):
            raise ValueError(
                f"{path}: refused, because loading it would run code "
                f"({wanted[1] if wanted else 'TorchScript'}); "
                "save only the state_dict, or use safetensors"
            ) from None
        raise ValueError(f"{path}: not a checkpoint, or a damaged one") from error


def read_checkpoint(path: Path) -> tuple[dict[str, Tensor], Mapping[str, Any]]:
    """Return a file's weights, and the training options stored with them."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such checkpoint file")
    content = _read(path)
    if not isinstance(content, Mapping):
        raise ValueError(f"{path}: holds a {type(content).__name__}, not a state_dict")
    options = content.get("hyper_parameters", {})
    state = next((content[key] for key in _NESTS if isinstance(content.get(key), Mapping)), content)
    weights = {str(k).removeprefix("module."): v for k, v in state.items() if isinstance(v, Tensor)}
    return weights, options if isinstance(options, Mapping) else getattr(options, "__dict__", {})


def fill(net: nn.Module, weights: Mapping[str, Tensor], path: Path) -> None:
    """Load every weight or fail, so that none stays random."""
    try:
        net.load_state_dict(weights)
    except RuntimeError as error:
        detail = str(error).splitlines()[-1].strip()[:160]
        raise ValueError(
            f"{path}: these weights do not fit {type(net).__name__}: {detail}"
        ) from None


def drunet_shape(weights: Mapping[str, Tensor]) -> tuple[int, list[int], int] | None:
    """Read a DRUNet's channels, widths and blocks from its weights; None if they are not one's."""
    names = {re.sub(r"^.*?(?=m_)", "", name): value for name, value in weights.items()}
    blocks = sum(bool(re.fullmatch(r"m_down1\.\d+\.res\.0\.weight", name)) for name in names)
    keys = [
        "m_head.weight",
        *(f"m_down{level}.{blocks}.weight" for level in (1, 2, 3)),
        "m_tail.weight",
    ]
    if not all(key in names for key in keys):
        return None
    *widths, channels = (len(names[key]) for key in keys)
    return channels, widths, blocks


def from_checkpoint(path: Path, channels: int, activation: str | None = None) -> nn.Module:
    """Load a gradient-step denoiser, Hurault's or ours, or any denoiser that spandrel knows."""
    weights, options = read_checkpoint(path)
    prefix = next((p for p in _GRADIENT_STEP_PREFIXES if p + "m_head.weight" in weights), None)
    shape = drunet_shape(weights)
    if prefix is None or shape is None:
        if activation is not None:
            raise ValueError(f"{path}: not a GS-DRUNet or Prox-DRUNet checkpoint")
        return _from_spandrel(weights, path, channels)
    if activation is None:  # the weights do not tell
        mode = options.get("act_mode", "s" if "prox" in path.name.lower() else "E")
        activation = "softplus" if mode == "s" else "elu"
    net = GradientStep(shape[0], widths=shape[1], blocks=shape[2], activation=activation)
    fill(
        net.net,
        {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)},
        path,
    )
    return with_channels(net.requires_grad_(False), shape[0], channels)


def _from_spandrel(weights: dict[str, Tensor], path: Path, channels: int) -> nn.Module:
    try:
        import spandrel
    except ImportError:
        raise ValueError(
            f"{path}: not a gradient-step checkpoint, and other kinds need the spandrel package"
        ) from None
    try:
        found = spandrel.ModelLoader().load_from_state_dict(
            spandrel.canonicalize_state_dict(weights)
        )
    except spandrel.UnsupportedModelError:
        raise ValueError(
            f"{path}: no known architecture has these weights; build the model in a function and "
            "pass package.module:function"
        ) from None
    same_shape = found.scale == 1 and found.input_channels == found.output_channels
    if not isinstance(found, spandrel.ImageModelDescriptor) or not same_shape:
        raise ValueError(
            f"{path}: this {found.architecture.name} is for {found.purpose}, not denoising"
        )
    return with_channels(_Spandrel(found), found.input_channels, channels)


class _Spandrel(nn.Module):
    """A spandrel model as a module; its descriptor pads the input and clamps the output to 0..1."""

    def __init__(self, descriptor: Any) -> None:
        super().__init__()
        self.net, self._descriptor = descriptor.model, descriptor

    def forward(self, y: Tensor) -> Tensor:
        return self._descriptor(y).clone()
