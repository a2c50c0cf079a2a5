"""Fine-tune FFDNet, which is better than the pilot, on the Gaussian noise that it was trained for.

There is nothing to gain, so the question is which loss does the least harm. SURE is told the true
sigma. Adam's steps make the PSNR jitter, so it is a mean over the last checkpoints and the seeds.
"""

from collections.abc import Callable
from statistics import fmean

import deepinv
import torch
from common import centre, data_folder, decibels, markdown, mse, options, publish, sample_picture
from torch import Tensor, nn

import wildtorch as wt
from wildtorch.trials.cases import seeded

SIGMA, CROP, BATCH, RATE = 0.1, 64, 4, 5e-5
Model = Callable[..., Tensor]
LOSSES: dict[str, Callable[[Model, Tensor], Tensor]] = {
    "wild loss": wt.wild_loss,
    "SURE, true sigma": lambda model, y: deepinv.loss.SureGaussianLoss(SIGMA)(
        y, model(y), deepinv.physics.Denoising(), model
    ).mean(),
}


def batch(pictures: list[Tensor], generator: torch.Generator) -> Tensor:
    def below(limit: int) -> int:
        return int(torch.randint(limit, (), generator=generator))

    crops = []
    for _ in range(BATCH):
        x = pictures[below(len(pictures))]
        top, left = (below(side - CROP + 1) for side in x.shape[2:])
        crops.append(x[..., top : top + CROP, left : left + CROP])
    return wt.simulate.gaussian(torch.cat(crops), SIGMA, generator=generator)


def lost(name: str, seed: int, training: list[Tensor], tests: Tensor, steps: int) -> float:
    """Return the PSNR that one run loses; batch norm keeps its trained statistics."""
    net = wt.load_model("ffdnet")
    assert isinstance(net, nn.Module)
    net.requires_grad_().to(memory_format=torch.channels_last)
    noisy = wt.simulate.gaussian(tests, SIGMA, generator=seeded("test"))

    @torch.no_grad()
    def psnr() -> float:
        return fmean(-decibels(mse(*pair)) for pair in zip(net(noisy, SIGMA), tests, strict=True))

    torch.manual_seed(seed)
    optimiser, generator = torch.optim.Adam(net.parameters(), RATE), seeded(seed)
    before, after = psnr(), []
    for left in reversed(range(steps)):
        optimiser.zero_grad()
        LOSSES[name](lambda y, *_: net(y, SIGMA), batch(training, generator)).backward()
        optimiser.step()
        if left in (0, 10, 20, 30):
            after.append(psnr())
    return before - fmean(after)


def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        training, tests = [sample_picture("coins", CROP)], sample_picture("camera", 32)
        steps, seeds = 1, 1
    else:
        data, steps, seeds = data_folder(args), 150, 3
        training = [wt.read_image(p).mean(1, True) for p in sorted(data.glob("train/*.png"))]
        paths = sorted(data.glob("test/set12/*.png"))
        tests = torch.cat([centre(wt.read_image(path), 192) for path in paths])
    found = {n: [lost(n, seed, training, tests, steps) for seed in range(seeds)] for n in LOSSES}
    rows = [[name, fmean(own), min(own), max(own)] for name, own in found.items()]
    header = ["loss", "PSNR lost (dB)", "least", "most"]
    publish(args.out, "strong_network", rows, markdown(header, rows))


if __name__ == "__main__":
    main()
