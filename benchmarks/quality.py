"""PSNR of the bundled networks and FFDNet by noise level, for the card in weights/."""

from statistics import fmean

import torch
from common import data_folder, decibels, denoiser, markdown, mse, options, publish, sample_picture

import wildtorch as wt
from wildtorch.trials.cases import seeded

LEVELS = (5, 15, 25, 50, 75, 100)


def psnr(model: str, pictures: list[torch.Tensor], level: int) -> float:
    net, sigma = denoiser(model, pictures[0].shape[1]), level / 255
    noisy = (
        wt.simulate.gaussian(x, sigma, generator=seeded(i, level)) for i, x in enumerate(pictures)
    )
    return fmean(-decibels(mse(net(y, sigma), x)) for y, x in zip(noisy, pictures, strict=True))


@torch.no_grad()
def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        sets = {"camera": [sample_picture("camera", 48)]}
    else:
        folders = [data_folder(args) / "test" / name for name in ("set12", "cbsd10")]
        sets = {f.name: [wt.read_image(path) for path in sorted(f.glob("*.png"))] for f in folders}
    rows = []
    for name, pictures in sets.items():
        ours = [psnr("pretrained", pictures, level) for level in LEVELS]
        rows.append([name, *ours, psnr("ffdnet", pictures, 25)])
    text = markdown(["sigma (of 255)", *map(str, LEVELS), "FFDNet at 25"], rows)
    publish(args.out, "quality", rows, text)


if __name__ == "__main__":
    main()
