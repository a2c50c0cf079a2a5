"""The paper's figures 1 and 2: Tikhonov against TV on a step function smoothed more and more."""

from functools import partial

import numpy as np
import torch
from common import decibels, markdown, options, publish
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

import wildtorch as wt
from wildtorch.trials.cases import seeded

POINTS, SIGMA, RHOS = 301, 0.3, (1.0, 1.2, 1.4)
WIDTHS = (0.0, 0.005, 0.012, 0.025, 0.05, 0.1)  # of the Gaussian, on the unit interval
METHODS = {
    "Tikhonov": partial(wt.denoisers.tikhonov, gamma=40.0),
    "TV": partial(wt.denoisers.tv, gamma=1.2, iterations=1000),
}


def signal(width: float) -> Tensor:
    steps = np.repeat([0.0, 2.0, 0.7], [100, 101, 100])
    return torch.tensor(
        gaussian_filter1d(steps, width * POINTS, mode="nearest") if width else steps
    )


def main() -> None:
    args = options(__doc__).parse_args()
    trials, widths = (2, WIDTHS[::5]) if args.quick else (40, WIDTHS)
    clean = torch.stack([signal(width) for width in widths]).repeat_interleave(trials, 0).float()
    y = wt.simulate.gaussian(clean, SIGMA, generator=seeded("tikhonov"))

    def by_width(values: Tensor) -> Tensor:
        return values.unflatten(0, (len(widths), trials)).mean(1)

    refits = [
        wt.refit(m, y, rho=RHOS, draws=4, generator=seeded("signs")) for m in METHODS.values()
    ]
    truth = torch.stack([(r.fit - clean).square().mean(1) for r in refits], 1)
    noise_energy = (y - clean).square().mean(1)  # as in the paper, this term is the oracle's
    bounds = torch.stack([r.mse_bound(noise_energy).mean(2) for r in refits], 1)
    blind = wt.compare(METHODS, y, generator=seeded("signs")).best
    picks = {f"wild, rho {rho}": bounds[..., i].argmin(1) for i, rho in enumerate(RHOS)}
    picks["compare, blind"] = torch.tensor([list(METHODS).index(name) for name in blind])
    chosen = {"oracle": by_width(truth.amin(1))}
    chosen |= {name: by_width(truth.gather(1, pick[:, None])[:, 0]) for name, pick in picks.items()}

    figure = Figure((13, 6.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False).flat
    for ax, index in zip(top.subplots(1, len(widths)), range(0, len(y), trials), strict=True):
        ax.plot(y[index], ".", color="0.8", markersize=2)
        ax.plot(clean[index], "k", linewidth=1)
        for name, refit in zip(METHODS, refits, strict=True):
            ax.plot(refit.fit[index], label=name, linewidth=1)
        ax.set_title(f"width {widths[index // trials]}")
    ax.legend()
    *panels, last = bottom.subplots(1, 3)
    for m, (name, ax) in enumerate(zip(METHODS, panels, strict=True)):
        ax.plot(widths, by_width(truth[:, m]), "rd-", label="true MSE")
        ax.plot(widths, by_width(bounds[:, m]), "--", label=[f"rho {rho}" for rho in RHOS])
        ax.set(title=name, xlabel="smoothing width")
        ax.legend()
    for name, curve in chosen.items():
        last.plot(widths, curve, "rd-" if name == "oracle" else "*:", label=name)
    last.set(title="MSE of the chosen method", xlabel="smoothing width")
    last.legend()

    covers = (bounds >= truth[..., None]).float().mean((0, 1)).tolist()
    rows = [
        [name, decibels((chosen[name] / chosen["oracle"]).mean().item()), cover]
        for name, cover in zip(picks, [*(f"{c:.0%}" for c in covers), "-"], strict=True)
    ]
    publish(
        args.out,
        "paper_tikhonov_tv",
        rows,
        markdown(["rule", "regret (dB)", "bound covers"], rows),
        figure,
    )


if __name__ == "__main__":
    main()
