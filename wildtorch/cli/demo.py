"""``wildtorch demo``."""

import argparse
import itertools
import math
from pathlib import Path

import torch

from wildtorch import pretrained, select, simulate
from wildtorch.cli.output import say, table
from wildtorch.cli.paths import Targets, check_figure_path, render
from wildtorch.cli.ranks import pick_device
from wildtorch.io.atomic import write_bytes
from wildtorch.plots import report_figure
from wildtorch.trials.samples import portrait

_SIGMA = 30 / 255


def _free_name() -> Path:
    names = (Path(f"wildtorch-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
    return next(name for name in names if not name.exists())


def run(args: argparse.Namespace) -> int:
    """Denoise a photograph blindly, then look at the clean one to check."""
    path = args.output or (Path("wildtorch-demo.png") if args.force else _free_name())
    check_figure_path(path)
    Targets([], args.force).claim(path)
    device, generator = pick_device(args.device), torch.Generator().manual_seed(args.seed)
    clean = portrait().to(device)
    y = simulate.poisson_gaussian(clean, _SIGMA, generator=generator)
    net = pretrained(channels=3).to(device)
    say("Added photon noise of 30/255 to a photograph. wildtorch sees only the noisy image.\n")

    chosen = select(net, y, generator=generator)

    gamma, risk = chosen.gamma.item(), chosen.risk
    gammas = [gamma * 1.05**k for k in (-9, -7, -5, -3, -2, -1, 0, 1, 2, 3, 5, 7, 9)]
    truth = [(net(y, g) - clean).square().mean().item() for g in gammas]
    rows = {
        "estimate": (gamma, risk.mse.item()),
        "95% bound": (gamma, risk.bound.item()),
        "truth": (gamma, truth[gammas.index(gamma)]),
        "oracle's choice": (gammas[truth.index(min(truth))], min(truth)),
    }
    lines = [
        [name, f"{g:.4f}", f"{mse * 255**2:.1f}", f"{-10 * math.log10(mse):.2f}"]
        for name, (g, mse) in rows.items()
    ]
    say(table(["", "gamma", "MSE (8-bit)", "PSNR (dB)"], lines))
    title = (
        f"Chosen from the noisy image alone. True PSNR {lines[2][3]} dB, oracle {lines[3][3]} dB"
    )
    drawn = report_figure(y, risk, chosen, title=title, scale=255, truth=(gammas, truth))
    write_bytes(path, render(drawn, path))
    say(f"\nSaved {path}")
    return 0
