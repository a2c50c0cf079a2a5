"""See how the bound holds under noise that the network has never seen.

    python -m weights.training.unfamiliar DATA

Two networks are trained briefly, each without some families of noise. Each then takes the shipped
network's place in `estimate`, on new examples of all these families. The table shows what a
factor on its standard errors does for correlated noise. Run it again to resume.
"""

import argparse
import itertools
import math
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import wildtorch as wt
from weights.training.mix import SHARES, Family, draw
from weights.training.noise import Recipe, build, train
from weights.training.scenes import Scenes
from wildtorch import bundled, constants

FOLDS = (
    ("speckle", "tomography", "video", "jitter", "microscope_camera"),
    ("render", "impulses", "mri", "scanner", "sparse_counts"),
)
FACTORS = (1, 2, 3)
_SIDE = 128
_denoiser = cache(wt.pretrained)


class Outcome(NamedTuple):
    true: float
    mse: float
    bound: float
    warned: bool


def outcome(family: Family, scenes: Scenes, seed: int) -> Outcome:
    """Judge the bundled denoiser, at a gamma of the noise's true level."""
    torch.manual_seed(seed)
    example = draw(family, scenes, _SIDE, np.random.default_rng([1, seed]))
    channels = 1 if torch.equal(example.noisy[0], example.noisy[1]) else 3
    span = example.noisy.max() - example.noisy.min()
    y, x = (z[None, :channels] / span for z in (example.noisy, example.noisy - example.noise))
    net, gamma = _denoiser(channels), (y - x).std().item()
    with warnings.catch_warnings(action="ignore"):
        risk = wt.estimate(lambda u: net(u, gamma), y)
    true = (risk.denoised - x).square().mean().item()
    return Outcome(true, max(risk.mse.item(), 1e-12), risk.bound.item(), bool(risk.warnings))


def row(name: str, factor: float, found: list[Outcome]) -> str:
    cells = [
        name,
        str(factor),
        str(len(found)),
        f"{median(abs(10 * math.log10(own.mse / own.true)) for own in found):.2f}",
        f"{median(own.bound / own.mse for own in found):.2f}",
        f"{fmean(own.bound >= own.true for own in found):.0%}",
        f"{fmean(own.warned for own in found):.0%}",
        f"{fmean(own.bound < own.true and not own.warned for own in found):.0%}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the train* folders")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--steps", type=int, default=2400)
    parser.add_argument("--examples", type=int, default=24, help="of each family")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    scenes = Scenes(args.data)
    families = [own for own in SHARES if any(own.__name__ in fold for fold in FOLDS)]
    found: dict[tuple[str, float], list[Outcome]] = defaultdict(list)
    for number, fold in enumerate(FOLDS):
        recipe = Recipe(args.steps, args.steps // 3, shares=tuple((name, 0) for name in fold))
        model = build()
        train(model, scenes, recipe, args.out / f"unfamiliar-{number}.ckpt")
        for family, factor in itertools.product(families, FACTORS):
            with (
                patch.object(bundled, "shared", return_value=model.eval()),
                patch.object(constants, "SE_FACTOR", (constants.SE_FACTOR[0], factor)),
            ):
                own = found["left out" if family.__name__ in fold else "seen", factor]
                own += [outcome(family, scenes, seed) for seed in range(args.examples)]
    header = ["", "factor", "cases", "PSNR error, median", "bound / estimate", "bound covers"]
    header += ["warned", "silent misses"]
    print(f"| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
    print("\n".join(row(*key, own) for key, own in sorted(found.items())))


if __name__ == "__main__":
    main()
