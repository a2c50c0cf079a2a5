"""Gradient-step denoisers from checkpoints, Hurault's or ours, with the options stored in them."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from wildtorch.denoisers.gradient_step import GradientStep
from wildtorch.models.channels import with_channels
from wildtorch.models.checkpoints import Checkpoint

_PREFIXES = ("student_grad.model.", "net.")
_ACTIVATIONS = {"E": "elu", "s": "softplus"}
_OTHER_MODES = ("R", "r", "L", "l")  # ReLU and leaky ReLU, which deepinv's network has
_UNSUPPORTED = ("residual_learning", "sigma_step")


class Shape(NamedTuple):
    """The size of a DRUNet."""

    channels: int
    widths: list[int]
    blocks: int

    @property
    def arguments(self) -> dict[str, Any]:
        """Spell it for deepinv's constructors."""
        channels = dict.fromkeys(("in_channels", "out_channels"), self.channels)
        return channels | {"nc": self.widths, "nb": self.blocks}


def drunet_shape(weights: Mapping[str, Tensor]) -> Shape | None:
    """Read a DRUNet's size from its weights; None if they are not one's."""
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
    return Shape(channels, widths, blocks)


def _prefix(checkpoint: Checkpoint) -> str | None:
    return next((p for p in _PREFIXES if p + "m_head.weight" in checkpoint.weights), None)


def is_gradient_step(checkpoint: Checkpoint) -> bool:
    """Tell whether the weights are laid out as Hurault's or ours."""
    return _prefix(checkpoint) is not None and drunet_shape(checkpoint.weights) is not None


def _stored(checkpoint: Checkpoint, mode: str | None) -> tuple[str, float, bool]:
    """Return the activation's letter, the step's length and whether there is a gradient step."""
    options = checkpoint.options
    mode = mode or options.get("act_mode", "s" if "prox" in checkpoint.path.name.lower() else "E")
    alpha = options.get("weight_Ds", 1.0)
    refused = [name for name in _UNSUPPORTED if options.get(name)]
    refused += ["act_mode"] * (mode not in (*_ACTIVATIONS, *_OTHER_MODES))
    refused += ["weight_Ds"] * (not isinstance(alpha, int | float))
    if refused:
        raise ValueError(
            f"{checkpoint.path}: it was trained with {refused[0]}={options[refused[0]]!r}, which "
            "is not supported; build the model in a function and pass file.py:function"
        )
    return mode, float(alpha), bool(options.get("grad_matching", True))


def gradient_step(
    checkpoint: Checkpoint, channels: int, mode: str | None = None, *, as_deepinv: bool = False
) -> nn.Module:
    """Build the denoiser; `mode` overrules the activation, which the weights do not tell."""
    prefix, shape = _prefix(checkpoint), drunet_shape(checkpoint.weights)
    if prefix is None or shape is None:
        raise ValueError(f"{checkpoint.path}: not a GS-DRUNet or Prox-DRUNet checkpoint")
    mode, alpha, steps = _stored(checkpoint, mode)
    net: Any
    if steps and mode in _ACTIVATIONS and not as_deepinv:
        size: dict[str, Any] = {"widths": shape.widths, "blocks": shape.blocks}
        net = GradientStep(shape.channels, activation=_ACTIVATIONS[mode], alpha=alpha, **size)
        checkpoint.fill(net.requires_grad_(False).net, prefix)
    else:
        import deepinv

        net = deepinv.models.GSDRUNet(alpha, act_mode=mode, **shape.arguments)
        inner = checkpoint.fill(net.student_grad.model, prefix)
        net = net if steps else inner
    return with_channels(net, shape.channels, channels)
