"""Train one small network on band noise: by the wild loss, by deepinv's SURE, and supervised.

The noisy pictures are fixed, as a user's are. The wild loss is told nothing of the noise; SURE is
told its true mean level.
"""

from collections.abc import Callable
from statistics import fmean

import deepinv
import torch
from common import centre, data_folder, decibels, markdown, mse, options, publish, sample_picture
from torch import Tensor, nn

import wildtorch as wt
from wildtorch.trials.noises import seeded

SIGMA, CROP, BATCH = 25 / 255, 48, 6


class Small(nn.Module):
    """A blind residual network at half resolution."""

    def __init__(self) -> None:
        super().__init__()
        middle = [layer for _ in range(4) for layer in (nn.Conv2d(32, 32, 3, padding=1), nn.ReLU())]
        self.body = nn.Sequential(
            nn.PixelUnshuffle(2), nn.Conv2d(4, 32, 3, padding=1), nn.ReLU(), *middle,
            nn.Conv2d(32, 4, 3, padding=1), nn.PixelShuffle(2),
        ).to(memory_format=torch.channels_last)  # fmt: skip

    def forward(self, y: Tensor, physics: object = None) -> Tensor:
        return y - self.body(8 * (y - 0.5)) / 8


Loss = Callable[[Small, Tensor, Tensor, Tensor], Tensor]  # the network, and a crop of each plane


def train(loss: Loss, pairs: Tensor, steps: int) -> Small:
    """Fit on crops of `pairs`, (N, 3, H, W): noisy, clean and the blind noise map."""
    torch.manual_seed(0)
    net, generator = Small(), seeded("crops")
    optimiser = torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 3e-3, total_steps=steps, pct_start=0.15
    )
    limits = (len(pairs), pairs.shape[2] - CROP + 1, pairs.shape[3] - CROP + 1)
    for _ in range(steps):
        places = zip(
            *(torch.randint(n, (BATCH,), generator=generator) for n in limits), strict=True
        )
        crops = torch.stack(
            [pairs[i, :, top : top + CROP, left : left + CROP] for i, top, left in places]
        )
        optimiser.zero_grad()
        loss(net, *crops.split(1, 1)).backward()
        optimiser.step()
        schedule.step()
    return net


def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        training, tests, steps = [sample_picture("coins", 64)], [sample_picture("camera", 64)], 12
    else:
        data, steps = data_folder(args), 1500
        training = [
            centre(wt.read_image(p), 512).mean(1, keepdim=True)
            for p in sorted(data.glob("train/*.png"))
        ]
        tests = [wt.read_image(path) for path in sorted(data.glob("test/set12/*.png"))]
    clean = torch.cat(training)
    observed = wt.simulate.band(clean, SIGMA, generator=seeded("train"))
    pairs = torch.cat([observed, clean, wt.noise_map(observed)], 1)
    sure, identity = deepinv.loss.SureGaussianLoss(SIGMA), deepinv.physics.Denoising()
    losses: dict[str, Loss] = {
        "supervised": lambda net, y, x, _: (net(y) - x).square().mean(),
        "wild loss, noise read from each crop": lambda net, y, _x, _level: wt.wild_loss(net, y),
        "wild loss, noise read from whole pictures": lambda net, y, _, level: wt.wild_loss(
            net, y, sigma=level, correlated=False
        ),
        "SURE, true mean sigma": lambda net, y, _x, _level: sure(y, net(y), identity, net).mean(),
    }
    noisy = [wt.simulate.band(x, SIGMA, generator=seeded("test", i)) for i, x in enumerate(tests)]
    rows = []
    for name, loss in losses.items():
        net = train(loss, pairs, steps).requires_grad_(False)
        rows.append(
            [name, fmean(-decibels(mse(net(y), x)) for y, x in zip(noisy, tests, strict=True))]
        )
    publish(args.out, "losses", rows, markdown(["loss", "test PSNR (dB)"], rows))


if __name__ == "__main__":
    main()
