"""Any denoiser whose architecture spandrel can tell from its weights."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wildtorch.models.channels import with_channels
from wildtorch.models.checkpoints import Checkpoint
from wildtorch.tensors import strength

# spandrel takes FFDNet, which works on 2x2 cells, for an FDnCNN of that many channels.
_CELL_CHANNELS = (4, 12)


class _Described(nn.Module):
    """A spandrel model as a module; its descriptor pads the input and clamps the output to 0..1."""

    def __init__(self, descriptor: Any) -> None:
        super().__init__()
        self.net, self._descriptor = descriptor.model, descriptor

    def forward(self, y: Tensor) -> Tensor:
        return self._descriptor(y).clone()


class _WithNoiseInput(nn.Module):
    """A network whose last input channel is the noise level, which spandrel would hold fixed."""

    batched_gamma = True

    def __init__(self, net: nn.Module, multiple: int, cell: int) -> None:
        super().__init__()
        self.net, self._multiple, self._cell = net, max(multiple, cell), cell

    def forward(self, y: Tensor, gamma: float | Tensor = 15 / 255) -> Tensor:
        height, width = y.shape[2:]
        x = F.pad(y, (0, -width % self._multiple, 0, -height % self._multiple), mode="replicate")
        x = F.pixel_unshuffle(x, self._cell)
        level = strength(gamma, x).expand(len(x), 1, *x.shape[2:])
        out = F.pixel_shuffle(self.net(torch.cat([x, level], 1)), self._cell)
        return out[..., :height, :width]


def _described(checkpoint: Checkpoint) -> Any:
    try:
        import spandrel
    except ImportError:
        raise ValueError(
            f"{checkpoint.path}: not a gradient-step checkpoint, and other kinds need the spandrel "
            "package, or their class as file.py:Class:WEIGHTS"
        ) from None
    try:
        weights = spandrel.canonicalize_state_dict(checkpoint.weights)
        found = spandrel.ModelLoader().load_from_state_dict(weights)
    except spandrel.UnsupportedModelError:
        raise ValueError(
            f"{checkpoint.path}: no known architecture has these weights; name its class, as in "
            "file.py:Class:WEIGHTS"
        ) from None
    same_shape = found.scale == 1 and found.input_channels == found.output_channels
    if not isinstance(found, spandrel.ImageModelDescriptor) or not same_shape:
        raise ValueError(
            f"{checkpoint.path}: this {found.architecture.name} is for {found.purpose}, not "
            "denoising"
        )
    return found


def from_spandrel(checkpoint: Checkpoint, channels: int) -> nn.Module:
    """Build the network. DRUNet, FDnCNN and FFDNet take their noise level as gamma."""
    found = _described(checkpoint)
    own, flexible = found.input_channels, "FDnCNN" in found.tags
    if not flexible and found.architecture.id != "DRUNet":
        return with_channels(_Described(found), own, channels)
    cell = 2 if flexible and own in _CELL_CHANNELS and own != channels else 1
    net = _WithNoiseInput(found.model, found.size_requirements.multiple_of, cell)
    return with_channels(net, own // cell**2, channels)
