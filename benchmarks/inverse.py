"""Tune a plug-and-play solver for deblurring and inpainting by the risk of its prediction."""

from typing import Any

import deepinv
import torch
from common import (
    centre,
    data_folder,
    decibels,
    markdown,
    mse,
    options,
    publish,
    sample_picture,
    seeded,
)
from torch import Tensor

import wildtorch as wt

SIGMA = 10 / 255


def operators(clean: Tensor) -> dict[str, Any]:
    taps = torch.exp(-0.5 * (torch.arange(-4.0, 5.0) / 1.4) ** 2)
    kernel = (taps[:, None] * taps / taps.sum() ** 2)[None, None]
    mask = (torch.rand(clean.shape, generator=seeded("mask")) < 0.5).float()
    return {
        "deblurring": deepinv.physics.BlurFFT(clean.shape[1:], filter=kernel),
        "inpainting": deepinv.physics.Inpainting(clean.shape[1:], mask=mask),
    }


@torch.no_grad()
def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        pictures, factors, iterations = {"camera": sample_picture("camera", 32)}, [0.3, 1, 3], 2
    else:
        paths = [data_folder(args) / "test" / "set12" / f"{n}.png" for n in ("01", "04", "07")]
        pictures = {path.stem: centre(wt.read_image(path), 128) for path in paths}
        factors, iterations = [0.35, 0.5, 0.7, 0.85, 1, 1.2, 1.5, 2], 20
    gammas, rows = [SIGMA * factor for factor in factors], []
    for name, clean in pictures.items():
        for problem, physics in operators(clean).items():
            signal = physics.A(clean)
            noise = wt.simulate.gaussian(0 * signal, SIGMA, generator=seeded(name))
            y = signal + (physics.A(noise) if problem == "inpainting" else noise)
            solver = wt.ProxGradient(wt.pretrained(), physics=physics, iterations=iterations)
            gamma = wt.select(solver, y, gammas=gammas, generator=seeded("signs")).gamma.item()
            pick = min(range(len(gammas)), key=lambda i: abs(gammas[i] - gamma))
            images = [solver(y, g) for g in gammas]
            seen, unseen = (
                [mse(physics.A(x), signal) for x in images],
                [mse(x, clean) for x in images],
            )
            rows.append(
                [
                    f"{problem}, {name}",
                    *(
                        f"{factors[i]:g}"
                        for i in (pick, seen.index(min(seen)), unseen.index(min(unseen)))
                    ),
                    decibels(seen[pick] / min(seen)),
                    decibels(unseen[pick] / min(unseen)),
                    -decibels(unseen[pick]),
                ]
            )
    header = [
        "",
        "gamma / sigma, chosen",
        "best for A x",
        "best for x",
        "regret in A x (dB)",
        "regret in x (dB)",
        "PSNR of x",
    ]
    publish(args.out, "inverse", rows, markdown(header, rows))


if __name__ == "__main__":
    main()
