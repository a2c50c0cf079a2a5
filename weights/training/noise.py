"""Train the noise network; the card beside this folder explains the recipe.

    torchrun --nproc-per-node 2 -m weights.training.noise DATA -o weights/noise.safetensors

Run the same command again to resume after an interruption.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F

from weights.training.examples import Law
from weights.training.loop import deviance, export, fit, processes
from weights.training.mix import SHARES, Batch, batch_of, draw, families
from weights.training.pictures import Rng
from weights.training.scenes import Scenes
from wildtorch.noise.layers import SIDE
from wildtorch.noise.network import NoiseNet, Prediction
from wildtorch.noise.pilot_network import Context, State
from wildtorch.noise.spectrum import KNOTS, measured, opponent
from wildtorch.tensors import mean, over_channels, per_item

# (side, pictures) of each process's batch, in turn. Small crops teach denoising fastest; large ones
# teach what a whole picture tells.
BATCHES = ((64, 9), (80, 6), (128, 3), (48, 14), (96, 5), (176, 2), (72, 8), (32, 24))
# With the pilot frozen, the head learns from crops more like whole pictures.
HEAD_BATCHES = ((128, 8), (192, 4), (64, 24), (256, 2), (160, 6), (96, 12), (32, 40))
_HINTED = 0.15
_BY_CELLS = 0.1
_BY_PIXELS = 0.1
_HARM = 0.25
_UNREFINED = 0.3  # the weight of the head's own energy and odds, which the wild loss uses
_LEAK = 0.15  # the share of the head's gradient that reaches the pilot; more slows it down


def _surprise(miss: Tensor, standard_error: Tensor) -> Tensor:
    """Return the negative log likelihood under Student's law."""
    return 3 * ((miss / standard_error).square() / 3).log1p() + standard_error.log()


def denoising_loss(error: Tensor, batch: Batch) -> Tensor:
    """Score the squared error against the squared noise: in all, by cells and by pixels.

    Cells and pixels give a say to the parts where the noise is weak, which the total would not
    notice. A root beside the log makes it worse to wipe out detail than to leave noise that looks
    like it.
    """
    noise = (batch.noisy - batch.clean).square()
    total = mean(noise) + 1e-9
    own, given = (F.avg_pool2d(x.mean(1, keepdim=True), 16, ceil_mode=True) for x in (error, noise))
    by_cells = mean((own / (given + 1e-3 * per_item(total, noise)) + 0.05).log())
    by_pixels = (mean(error / (batch.variance + 0.01 * per_item(total, noise))) + 0.02).log()
    ratio = mean(error) / total + 0.01
    in_all = (1 - _BY_CELLS - _BY_PIXELS) * ratio.log() + _HARM * ratio.sqrt()
    return in_all + _BY_CELLS * by_cells + _BY_PIXELS * by_pixels


def own_error_loss(predicted: Prediction, error: Tensor) -> Tensor:
    """Score the map of the pilot's error, its mean, and that mean's standard error."""
    total = mean(error) + 1e-12
    estimate, truth = (F.avg_pool2d(x, 4) for x in (predicted.error, error.mean(1, keepdim=True)))
    local = deviance(estimate, truth, 0.1 * per_item(total, error))
    miss = (mean(predicted.error) / total).log()
    return 0.5 * mean(local) + 0.3 * _surprise(miss, predicted.log_se[:, 0])


def energy_loss(predicted: Prediction, noise: Tensor) -> Tensor:
    """Score the energy that the noise drew: by blocks, in all, and by its standard error.

    The estimator takes the outliers' residual as known, so the energy is that of the rest.
    """
    known = predicted.residual * predicted.far
    removed, kept, drawn = (
        F.avg_pool2d(over_channels(x), SIDE)
        for x in ((predicted.residual - known).square(), predicted.kept, (noise - known).square())
    )
    total, energy = mean(drawn) + 1e-12, removed + kept.maximum(-0.9 * removed)
    local = mean(deviance(energy, drawn, 0.03 * per_item(total, drawn)))
    miss = ((mean(energy) + 1e-12) / total).log()
    return 1.5 * (local + 2e-4).log() + 0.5 * _surprise(miss, predicted.log_se[:, 1])


def odds_loss(predicted: Prediction, batch: Batch) -> Tensor:
    labels = [~batch.has(Law.INDEPENDENT), batch.has(Law.IRREGULAR), batch.has(Law.RICIAN)]
    each = F.binary_cross_entropy_with_logits(
        predicted.odds, torch.stack(labels, 1).float(), reduction="none"
    )
    return each @ each.new_tensor([0.7, 0.3, 0.3])


def noise_loss(predicted: Prediction, batch: Batch) -> Tensor:
    """Score each pixel's variance, and the spectrum."""
    variance = predicted.variance
    floor = 0.03 * per_item(mean(batch.variance), variance) + 1e-12
    local = mean(deviance(variance, batch.variance, floor))
    overall = deviance(mean(variance), mean(batch.variance), floor.flatten())

    powers = measured(opponent(batch.noise * (variance.detach() + floor).rsqrt()))
    widths = torch.gradient(torch.tensor(KNOTS))[0]
    weights = (widths.outer(widths) * (predicted.spectrum.detach() + 0.05)).sqrt()
    misfit = deviance(predicted.spectrum, powers, 0.02)
    spectrum = mean(weights * (1 + misfit / 8).log() * 8) / mean(weights)
    # The log and the root keep pressing where the variance is already known to a few percent.
    return (
        0.4 * (local + 0.02).log()
        + 2 * (overall + 1e-3).sqrt()
        + 0.3 * ~batch.has(Law.INDEPENDENT) * spectrum
    )


def drawn_batch(
    scenes: Scenes, size: tuple[int, int], rng: Rng, shares: Mapping[str, float]
) -> tuple[Batch, Tensor]:
    """Draw pictures of spread 1, and for a few a hint of whether the noise is correlated."""
    torch.manual_seed(int(rng.integers(2**31)))
    side, count = size
    batch = batch_of([draw(own, scenes, side, rng) for own in families(count, rng, shares)])
    centre = per_item(mean(batch.noisy), batch.noisy)
    spread = per_item(mean((batch.noisy - centre).abs()), centre) + 1e-6
    # A user may call an irregular noise correlated or not.
    correlated = (torch.rand(count) < 0.5).where(
        batch.has(Law.IRREGULAR), ~batch.has(Law.INDEPENDENT)
    )
    return batch._replace(
        noisy=(batch.noisy - centre) / spread,
        clean=(batch.clean - centre) / spread,
        noise=batch.noise / spread,
        variance=batch.variance / spread**2,
    ), (2 * correlated.float() - 1) * (torch.rand(count) < _HINTED)


def batch_loss(model: NoiseNet, batch: Batch, hint: Tensor) -> Tensor:
    context = Context.of(batch.noisy, hint)
    state = model.pilot(batch.noisy, context)
    leaking = (part.detach().lerp(part, _LEAK) if part.requires_grad else part for part in state)
    first, hidden = model.head(State(*leaking), context)
    refined = model.refined(batch.noisy, first, hidden, context)
    error = (batch.noisy - opponent(state.residual, inverse=True) - batch.clean).square()
    describing = own_error_loss(refined, error.detach()) + noise_loss(refined, batch)
    for predicted, weight in ((first, _UNREFINED), (refined, 1)):
        describing += weight * (energy_loss(predicted, batch.noise) + odds_loss(predicted, batch))
    return (denoising_loss(error, batch) + describing / 2).mean()


def build() -> NoiseNet:
    """Start as a network that does little, so that no early step is wasted on undoing chance."""
    torch.manual_seed(0)
    model = NoiseNet().to(memory_format=torch.channels_last)
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if ".out_" in name:
                parameter.zero_()
        model.get_parameter("pilot.out_residual.bias")[12:] = -2
    return model


class Recipe(NamedTuple):
    steps: int = 9800
    hold: int = 3500  # steps before the learning rate falls
    lr: float = 0.008
    seed: int = 0  # of the examples
    head_only: bool = False  # leaves the pilot as it is
    shares: tuple[tuple[str, float], ...] = ()  # of the families of noise that get another


def train(model: NoiseNet, scenes: Scenes, recipe: Recipe, checkpoint: Path, rank: int = 0) -> None:
    """Train in place, or go on from the checkpoint."""
    torch.set_flush_denormal(True)
    model.pilot.requires_grad_(not recipe.head_only)
    batches = HEAD_BATCHES if recipe.head_only else BATCHES

    def loss_at(step: int) -> Tensor:
        rng, size = np.random.default_rng([recipe.seed, step, rank]), batches[step % len(batches)]
        return batch_loss(model, *drawn_batch(scenes, size, rng, dict(recipe.shares)))

    fit(
        model,
        loss_at,
        lambda name: name.endswith("bias") or ".out_" in name,
        steps=recipe.steps,
        hold=recipe.hold,
        lr=recipe.lr,
        checkpoint=checkpoint,
    )


def _share(text: str) -> tuple[str, float]:
    name, _, share = text.partition("=")
    if name not in (names := [family.__name__ for family in SHARES]):
        raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(names)}")
    return name, float(share)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the train* folders")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--weights", type=Path, help="to go on from")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--hold", type=int, help="steps before the learning rate falls")
    parser.add_argument("--lr", type=float)
    parser.add_argument("--seed", type=int, help="of the examples")
    parser.add_argument("--head-only", action="store_true", help="leave the pilot as it is")
    parser.add_argument(
        "--shares", nargs="*", type=_share, metavar="FAMILY=SHARE", help="0 leaves a family out"
    )
    parser.set_defaults(**Recipe()._asdict())
    args = parser.parse_args()
    recipe, model = Recipe(*(getattr(args, name) for name in Recipe._fields)), build()
    if args.weights:
        model.load_state_dict(load_file(args.weights))
    with processes() as rank:
        train(model, Scenes(args.data), recipe, args.output.with_suffix(".ckpt"), rank)
    if rank == 0:
        export(model, args.output)


if __name__ == "__main__":
    main()
