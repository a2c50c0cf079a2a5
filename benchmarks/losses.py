"""Train one small network on band noise: by the wild loss, by deepinv's SURE, and supervised.

The noisy pictures are fixed, as a user's are. The wild loss is told nothing of the noise; SURE is
told its true mean level. Each loss gets three seeds.
"""

from statistics import fmean

import deepinv
import torch
from common import centre, data_folder, decibels, markdown, mse, options, publish, sample_picture
from small import Loss, Small, train

import wildtorch as wt
from wildtorch.trials.cases import seeded

SIGMA = 25 / 255
RATE = 1e-3  # at three times this, some runs end 2 dB low, supervised ones too


def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        training, tests, steps = [sample_picture("coins", 64)], [sample_picture("camera", 64)], 12
        seeds = 1
    else:
        data, steps, seeds = data_folder(args), 1500, 3
        training = [
            centre(wt.read_image(p), 512).mean(1, keepdim=True)
            for p in sorted(data.glob("train/*.png"))
        ]
        tests = [wt.read_image(path) for path in sorted(data.glob("test/set12/*.png"))]
    clean = torch.cat(training)
    observed = wt.simulate.band(clean, SIGMA, generator=seeded("train"))
    pairs = torch.stack([observed, clean, wt.noise_map(observed)], 1)
    sure, identity = deepinv.loss.SureGaussianLoss(SIGMA), deepinv.physics.Denoising()
    losses: dict[str, Loss] = {
        "supervised": lambda net, y, x, _: (net(y) - x).square().mean(),
        "wild loss": lambda net, y, _x, _level: wt.wild_loss(net, y),
        "wild loss with no pilot, noise estimated from whole pictures": lambda net, y, _, level: (
            wt.wild_loss(net, y, sigma=level, correlated=False)
        ),
        "SURE, true mean sigma": lambda net, y, _x, _level: sure(y, net(y), identity, net).mean(),
    }
    noisy = [wt.simulate.band(x, SIGMA, generator=seeded("test", i)) for i, x in enumerate(tests)]

    def psnr(loss: Loss, seed: int) -> float:
        torch.manual_seed(seed)
        net = train(Small(1), loss, pairs, steps, RATE)[-1]
        return fmean(-decibels(mse(net(y), x)) for y, x in zip(noisy, tests, strict=True))

    found = {name: [psnr(loss, seed) for seed in range(seeds)] for name, loss in losses.items()}
    rows = [[name, fmean(own), min(own), max(own)] for name, own in found.items()]
    publish(args.out, "losses", rows, markdown(["loss", "test PSNR (dB)", "least", "most"], rows))


if __name__ == "__main__":
    main()
