"""A grey model on colour images, and a colour model on grey ones."""

from torch import Tensor, nn

from wildtorch.blackbox.traits import has_strength, takes_tensor_gamma


class _Adapted(nn.Module):
    def __init__(self, net: nn.Module, channels: int) -> None:
        super().__init__()
        self.net, self.channels = net, channels
        self.batched_gamma, self.takes_strength = takes_tensor_gamma(net), has_strength(net)

    def forward(self, y: Tensor, *gamma: float | Tensor) -> Tensor:
        planes = y.flatten(0, 1).unsqueeze(1).expand(-1, self.channels, -1, -1).contiguous()
        levels = (
            g.repeat_interleave(y.shape[1]) if isinstance(g, Tensor) and g.numel() == len(y) else g
            for g in gamma
        )
        return self.net(planes, *levels).mean(1).view_as(y)


def with_channels(net: nn.Module, own: int, wanted: int) -> nn.Module:
    """Let a network made for `own` channels take `wanted`, each channel as a grey image."""
    return net if own == wanted else _Adapted(net, own)
