"""A small network, and the loop that trains it by any loss."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from wildtorch.trials.cases import seeded

CROP, BATCH, CHECKPOINTS = 48, 6, 10


class Small(nn.Module):
    """A blind residual network at half resolution."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        middle = [layer for _ in range(4) for layer in (nn.Conv2d(32, 32, 3, padding=1), nn.ReLU())]
        self.body = nn.Sequential(
            nn.PixelUnshuffle(2), nn.Conv2d(4 * channels, 32, 3, padding=1), nn.ReLU(), *middle,
            nn.Conv2d(32, 4 * channels, 3, padding=1), nn.PixelShuffle(2),
        ).to(memory_format=torch.channels_last)  # fmt: skip
        # From torch's own initial weights, some runs never learn anything.
        _, *hidden, last = (layer for layer in self.body if isinstance(layer, nn.Conv2d))
        with torch.no_grad():
            for layer in hidden:
                layer.weight[:, :, 1, 1] += torch.eye(32)
            last.weight.zero_()

    def forward(self, y: Tensor, physics: object = None) -> Tensor:
        return y - self.body(8 * (y - 0.5)) / 8


Loss = Callable[..., Tensor]  # takes the network, and a batch of crops from each layer


def train(start: Small, loss: Loss, layers: Tensor, steps: int, rate: float = 3e-3) -> list[Small]:
    """Fit a copy of `start` on crops of (N, layers, C, H, W); return checkpoints along the way."""
    net, generator, checkpoints = copy.deepcopy(start).requires_grad_(), seeded("crops"), []
    optimiser = torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, rate, total_steps=steps, pct_start=0.15
    )
    limits = (len(layers), layers.shape[3] - CROP + 1, layers.shape[4] - CROP + 1)
    for left in reversed(range(steps)):
        places = zip(
            *(torch.randint(n, (BATCH,), generator=generator) for n in limits), strict=True
        )
        crops = torch.stack([layers[i, ..., y : y + CROP, x : x + CROP] for i, y, x in places])
        optimiser.zero_grad()
        loss(net, *crops.unbind(1)).backward()
        optimiser.step()
        schedule.step()
        if left % -(-steps // CHECKPOINTS) == 0:
            checkpoints.append(copy.deepcopy(net).requires_grad_(False))
    return checkpoints
