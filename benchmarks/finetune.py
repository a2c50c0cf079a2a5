"""Fine-tune a small Gaussian denoiser on real phone noise, and pick a checkpoint blindly.

The wild loss, SURE and the metric see noisy pictures alone. SURE is told each picture's true level.
"""

from pathlib import Path
from statistics import fmean

import deepinv
import torch
from common import centre, data_folder, decibels, markdown, mse, options, publish, sample_picture
from small import Loss, Small, train
from torch import Tensor

import wildtorch as wt
from wildtorch.integrations.torchmetrics import WildMetric
from wildtorch.trials.cases import seeded


def pairs_in(folder: Path) -> Tensor:
    """Return (N, 2, 3, H, W): noisy and clean."""
    paths = sorted(folder.glob("*_noisy.*"))
    both = ((path, path.with_name(path.name.replace("_noisy", "_clean"))) for path in paths)
    return torch.stack([torch.cat([wt.read_image(path) for path in pair]) for pair in both])


def on_gaussian_noise(net: Small, x: Tensor) -> Tensor:
    levels = (5 + 45 * torch.rand(len(x))) / 255
    return (net(wt.simulate.gaussian(x, levels)) - x).square().mean()


def sure(net: Small, y: Tensor, _: Tensor, level: Tensor) -> Tensor:
    loss, identity = deepinv.loss.SureGaussianLoss(0.0), deepinv.physics.Denoising()
    loss.sigma2 = level[:, 0, 0, 0].square()
    return loss(y, net(y), identity, net).mean()


def psnr(net: Small, pairs: Tensor) -> float:
    return fmean(-decibels(mse(net(y[None]), x[None])) for y, x in pairs)


def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        clean, steps = sample_picture("astronaut", 64), 10
        training = tests = torch.stack([wt.simulate.camera(clean, 0.05), clean], 1)
    else:
        data, steps = data_folder(args), 1000
        clean = torch.cat([centre(wt.read_image(p), 512) for p in sorted(data.glob("train/*.png"))])
        training, tests = pairs_in(data / "train-phone"), pairs_in(data / "real" / "phone")
    levels = training.diff(dim=1).square().mean((2, 3, 4), keepdim=True).sqrt()
    layers = torch.cat([training, levels.expand_as(training[:, :1])], 1)
    torch.manual_seed(0)
    start = train(Small(3), on_gaussian_noise, clean[:, None], steps)[-1]
    signs, metric = seeded("signs"), WildMetric()
    losses: dict[str, Loss] = {
        "supervised": lambda net, y, x, _: (net(y) - x).square().mean(),
        "wild loss": lambda net, y, _x, _sigma: wt.wild_loss(net, y, generator=signs),
        "SURE, true sigma": sure,
    }

    def estimated(net: Small) -> float:
        metric.reset()
        metric.update(net, tests[:, 0])
        return metric.compute()["psnr"].item()

    before, rows = psnr(start, tests), []
    for name, loss in losses.items():
        nets = [start, *train(start, loss, layers, steps, 1e-3)]
        true = [psnr(net, tests) for net in nets]
        picked = psnr(max(nets, key=estimated), tests)
        rows.append([name, true[-1], true[-1] - before, max(true), max(true) - picked])
    header = ["loss", "PSNR (dB)", "gain", "best checkpoint", "the metric's pick loses"]
    text = markdown(header, rows) + f"\nBefore fine-tuning: {before:.2f} dB.\n"
    publish(args.out, "finetune", rows, text)


if __name__ == "__main__":
    main()
