"""PSNR of the bundled networks and FFDNet by noise level, for the card in weights/."""

from statistics import fmean

import torch
from common import (
    data_folder,
    decibels,
    denoiser,
    markdown,
    mse,
    options,
    publish,
    sample_picture,
    seeded,
)

import wildtorch as wt

LEVELS = (5, 15, 25, 50, 75, 100)


@torch.no_grad()
def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        sets = {"camera": [sample_picture("camera", 48)]}
    else:
        folders = [data_folder(args) / "test" / name for name in ("set12", "cbsd10")]
        sets = {f.name: [wt.read_image(path) for path in sorted(f.glob("*.png"))] for f in folders}
    results = {}
    for name, pictures in sets.items():
        for model in ("pretrained", "ffdnet"):
            net, row = denoiser(model, pictures[0].shape[1]), []
            for level in LEVELS:
                noisy = (
                    wt.simulate.gaussian(x, level / 255, generator=seeded(i, level))
                    for i, x in enumerate(pictures)
                )
                row.append(
                    fmean(
                        -decibels(mse(net(y, level / 255), x))
                        for y, x in zip(noisy, pictures, strict=True)
                    )
                )
            results[f"{name}, {model}"] = row
    text = markdown(
        ["sigma (of 255)", *map(str, LEVELS)], [[name, *row] for name, row in results.items()]
    )
    publish(args.out, "quality", results, text)


if __name__ == "__main__":
    main()
