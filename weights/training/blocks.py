"""Train the block network; the card beside this folder explains the recipe.

    python -m weights.training.blocks DATA -o weights/noise.safetensors

Run the same command again to resume after an interruption.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F

from weights.training.examples import Law, independent, nearly_clean
from weights.training.loop import deviance, export, fit
from weights.training.mix import draw, families
from weights.training.scenes import Scenes
from wildtorch.noise.block_network import (
    BlockNet,
    BlockPrediction,
    sampling_variance,
    stein_weights,
    summarise,
)
from wildtorch.noise.blocks import Basis, to_blocks
from wildtorch.tensors import mean, per_item

# (channels, side, pictures) of a batch, in turn
BATCHES = (
    (1, 128, 12),
    (3, 64, 12),
    (1, 176, 8),
    (3, 128, 5),
    (1, 72, 24),
    (3, 96, 8),
    (1, 248, 5),
)
_INDEPENDENT = 0.6  # of a batch; the rest only teach the odds of correlation


def prediction_loss(
    predicted: BlockPrediction, blocks: Tensor, noise: Tensor, variance: Tensor, basis: Basis
) -> Tensor:
    """Score the total noise energy, which decides the MSE, and each map behind it."""
    realised = noise.square().mean((-1, -2))
    total, floor = mean(realised), 0.02 * mean(variance)
    spread = mean(predicted.energy_se).square() + sampling_variance(predicted, basis).detach() / 2
    spread = (spread / total.square() + 1e-6).sqrt()
    error = (mean(predicted.energy) / total).log().abs()
    loss = 0.2 * (error / spread + spread.log()).mean()
    loss = loss + 10 * deviance(predicted.energy, realised, per_item(floor, realised)).mean()
    loss = (
        loss + deviance(predicted.level, variance.mean(-1), per_item(floor, predicted.level)).mean()
    )

    seen, drawn = basis.analyse(blocks - blocks.mean(-1, keepdim=True)), basis.analyse(noise)
    power, cross = seen.square() @ basis.member, (seen * drawn) @ basis.member
    missed = (predicted.gain.square() * power - 2 * predicted.gain * cross).mean(-2).sum(-1) / 64
    loss = loss + (missed / (realised + per_item(floor, realised)) + 1).clamp(min=0).log1p().mean()

    weights = stein_weights(
        blocks, predicted.gain, predicted.level.detach(), predicted.pixel, basis
    )
    return loss + 3 * deviance(weights, variance, per_item(floor, variance)).mean()


def batch_loss(model: BlockNet, scenes: Scenes, step: int) -> Tensor:
    rng = np.random.default_rng([1, step])
    torch.manual_seed(int(rng.integers(2**31)))
    channels, side, count = BATCHES[step % len(BATCHES)]
    plain = round(_INDEPENDENT * count)
    examples: list[Tensor] = []
    while len(examples) < count:
        (family,) = families(1, rng)
        if len(examples) < plain and rng.random() < 0.9:
            family = nearly_clean if rng.random() < 0.2 else independent
        example = draw(family, scenes, side, rng)
        fits = channels == 1 or not torch.equal(example.noisy[0], example.noisy[1])
        if fits and (example.law is Law.INDEPENDENT) == (len(examples) < plain):
            examples.append(torch.stack(example[:4])[:, :channels])
    y, _, noise, variance = torch.stack(examples).unbind(1)
    low = y.amin((1, 2, 3), keepdim=True)
    span = y.amax((1, 2, 3), keepdim=True) - low + 1e-6
    blocks, noise, variance = map(to_blocks, ((y - low) / span, noise / span, variance / span**2))
    basis = Basis(y, channels)
    odds, predicted = model(summarise(blocks, basis), basis)
    loss = 0.5 * F.binary_cross_entropy_with_logits(odds, (torch.arange(count) >= plain).float())
    predicted = BlockPrediction(*(part[:plain] for part in predicted))
    return loss + prediction_loss(predicted, blocks[:plain], noise[:plain], variance[:plain], basis)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the train* folders")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=13500)
    parser.add_argument("--lr", type=float, default=0.006)
    parser.add_argument("--weights", type=Path, help="to go on from")
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    scenes = Scenes(args.data)
    torch.manual_seed(0)
    model = BlockNet()
    for parameter in model.heads.parameters():
        torch.nn.init.zeros_(parameter)
    if args.weights:
        model.load_state_dict(load_file(args.weights))
    fit(
        model,
        lambda step: batch_loss(model, scenes, step),
        lambda name: name.endswith("bias") or name.startswith(("heads", "judge.2")),
        steps=args.steps,
        hold=args.steps // 10,
        lr=args.lr,
        checkpoint=args.output.with_suffix(".ckpt"),
    )
    export(model, args.output)


if __name__ == "__main__":
    main()
