"""The paper's figures 6 to 8: plug-and-play denoising under Gaussian, Student-t and band noise."""

from statistics import fmean

import numpy as np
import torch
from common import (
    NOISES,
    Denoiser,
    centre,
    data_folder,
    decibels,
    markdown,
    mse,
    options,
    publish,
    remembering,
    sample_picture,
    seeded,
)
from matplotlib.figure import Figure
from torch import Tensor

import wildtorch as wt

RHOS = (1.0, 1.15, 1.3)
# The paper's sloth is not public, so the parrot serves for Gaussian noise too.
PICTURES = {"gaussian": "set12/07.png", "student-6": "set12/07.png", "band": "set3c/starfish.png"}


def curves(
    model: Denoiser, y: Tensor, clean: Tensor, gammas: list[float]
) -> dict[str, list[float]]:
    """Return the true MSE, the blind estimate and the paper's bounds, over `gammas`."""
    blind = wt.select(model, y, gammas=gammas, generator=seeded("signs"))
    refits = [
        wt.refit(
            lambda u, g=g: model(u, g),
            y,
            rho=RHOS,
            draws=1,
            pilot=blind.denoised,
            chunk_size=1,
            generator=seeded("signs"),
        )
        for g in gammas
    ]
    bounds = torch.cat([refit.mse_bound(mse(y, clean))[..., 0] for refit in refits]).T.tolist()
    return {
        "oracle": [mse(refit.fit, clean) for refit in refits],
        "select, blind": [tried["score"] for tried in blind.tried[0]],
    } | {f"rho {rho}": bound for rho, bound in zip(RHOS, bounds, strict=True)}


def main() -> None:
    args = options(__doc__).parse_args()
    levels, factors = (
        ((25,), (0.7, 1, 2))
        if args.quick
        else ((10, 25, 50), (0.65, 0.8, 1, 1.25, 1.55, 1.95, 2.5))
    )
    figure, rows = Figure((13, 7), layout="constrained"), []
    for (top, bottom), (noise, picture) in zip(
        figure.subplots(2, 3).T, PICTURES.items(), strict=True
    ):
        clean = (
            sample_picture("camera", 32)
            if args.quick
            else centre(wt.read_image(data_folder(args) / "test" / picture), 160)
        )
        model = remembering(wt.ProxGradient(wt.pretrained(clean.shape[1])))
        chosen: dict[str, list[float]] = {}
        for level in levels:
            y = NOISES[noise](clean, level / 255, generator=seeded(noise, level))
            gammas = [factor * level / 255 for factor in factors]
            found = curves(model, y, clean, gammas)
            for name, curve in found.items():
                chosen.setdefault(name, []).append(found["oracle"][int(np.argmin(curve))])
                if level == 25:
                    top.plot(
                        -np.log(gammas),
                        curve,
                        "rd-" if name == "oracle" else ".--",
                        label=name.replace("oracle", "true MSE"),
                    )
        top.set(title=f"{noise}, sigma 25/255", xlabel="log(1 / gamma)", ylabel="MSE")
        top.legend()
        for name, errors in chosen.items():
            bottom.plot(
                levels,
                [-decibels(e) for e in errors],
                "rd-" if name == "oracle" else "*:",
                label=name,
            )
        bottom.set(xlabel="sigma (of 255)", ylabel="PSNR of the choice (dB)")
        bottom.legend()
        best = chosen.pop("oracle")
        rows.append(
            [
                noise,
                *(
                    fmean(decibels(e / b) for e, b in zip(own, best, strict=True))
                    for own in chosen.values()
                ),
            ]
        )
    publish(args.out, "paper_pnp", rows, markdown(["mean regret (dB)", *chosen], rows), figure)


if __name__ == "__main__":
    main()
