"""Which data a model takes; a grey one on colour images, and a colour one on grey ones."""

import torch
from torch import Tensor, nn

from wildtorch.blackbox.box import black_box
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.traits import has_strength, has_volume_kernels, takes_tensor_gamma

# What constructors call the number of an image's channels.
CHANNEL_ARGUMENTS = ["in_channels", "out_channels", "img_channels", "channels", "in_chans"]
CHANNEL_ARGUMENTS += ["in_nc", "out_nc", "image_channels", "num_channels", "n_channels"]
_TRIAL_SIDE = 64


class _Adapted(nn.Module):
    def __init__(self, net: nn.Module, channels: int) -> None:
        super().__init__()
        self.net, self.channels = net, channels
        self.batched_gamma, self.takes_strength = takes_tensor_gamma(net), has_strength(net)

    def forward(self, y: Tensor, *gamma: float | Tensor) -> Tensor:
        planes = y.flatten(0, 1).unsqueeze(1).repeat_interleave(self.channels, 1)
        levels = (
            g.repeat_interleave(y.shape[1]) if isinstance(g, Tensor) and g.numel() == len(y) else g
            for g in gamma
        )
        return self.net(planes, *levels).mean(1).view_as(y)


def _trial_size(volume: bool) -> tuple[int, ...]:
    return (_TRIAL_SIDE // 2,) * 3 if volume else (_TRIAL_SIDE,) * 2


def _runs_on(model: Model, y: Tensor) -> bool:
    try:
        with black_box(model, y) as box:
            box(y, [0], [0.1] if has_strength(model) else None)
    except Exception:  # any other fault shows again on the image
        return False
    return True


def takes_volumes(model: Model, channels: int, device: torch.device) -> bool:
    """Tell a model that has 3-D convolutions, or that fails on an image and not on a volume."""
    image, volume = (
        torch.zeros(1, channels, *_trial_size(v), device=device) for v in (False, True)
    )
    return has_volume_kernels(model) or (not _runs_on(model, image) and _runs_on(model, volume))


def channels_of(net: nn.Module, wanted: int) -> int:
    """Try whether a network takes `wanted` channels, or else one or three."""
    gamma, size = (0.1,) * has_strength(net), _trial_size(has_volume_kernels(net))
    for count in dict.fromkeys((wanted, 1, 3)):
        y = torch.zeros(1, count, *size)
        try:
            with torch.no_grad():
                if net(y, *gamma).shape == y.shape:
                    return count
        except Exception:  # any other fault shows again on the image
            continue
    return wanted


def with_channels(net: nn.Module, own: int, wanted: int) -> nn.Module:
    """Let a network made for `own` channels take `wanted`, each channel as a grey image."""
    return net if own == wanted else _Adapted(net, own)
