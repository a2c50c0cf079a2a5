"""Train the noise network; the card beside this file explains the recipe.

    python weights/train_noise.py KODAK_FOLDER -o weights/noise.safetensors

Run the same command again to resume after an interruption.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from noise_examples import draw
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F
from training import export, fit, load_pictures

from wildtorch.noise.blocks import Basis, to_blocks
from wildtorch.noise.network import (
    NoiseNet,
    Reading,
    State,
    sampling_variance,
    stein_weights,
    summarise,
)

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


def deviance(estimate: Tensor, truth: Tensor, floor: Tensor) -> Tensor:
    """Return a loss on ratios that is least when `estimate` is the mean of `truth`."""
    floor = floor.view(-1, *[1] * (truth.ndim - 1))
    ratio = (truth + floor) / (estimate + floor)
    return ratio - ratio.log() - 1


def reading_loss(
    reading: Reading, blocks: Tensor, noise: Tensor, variance: Tensor, basis: Basis
) -> Tensor:
    """Score the total noise energy, which decides the MSE, and each map behind it."""
    realised = noise.square().mean((-1, -2))
    total = realised.mean((1, 2))
    floor = 0.02 * variance.mean((1, 2, 3, 4))
    spread = reading.doubt.mean((1, 2)).square() + sampling_variance(reading, basis).detach() / 2
    spread = (spread / total.square() + 1e-6).sqrt()
    error = (reading.energy.mean((1, 2)) / total).log().abs()
    loss = 0.2 * (error / spread + spread.log()).mean()
    loss = loss + 10 * deviance(reading.energy, realised, floor).mean()
    loss = loss + deviance(reading.level, variance.mean(-1), floor).mean()

    seen, drawn = basis.analyse(blocks - blocks.mean(-1, keepdim=True)), basis.analyse(noise)
    power, cross = seen.square() @ basis.member, (seen * drawn) @ basis.member
    missed = (reading.gain.square() * power - 2 * reading.gain * cross).mean(-2).sum(-1) / 64
    loss = loss + (missed / realised.add(floor[:, None, None]) + 1).clamp(min=0).log1p().mean()

    bands = basis.energies(noise).mean((1, 2)) / total[:, None, None]
    weight = basis.share.sqrt() * (bands + reading.spectrum.detach()).sqrt()
    loss = (
        loss + 0.5 * (weight * deviance(reading.spectrum, bands, torch.tensor(0.02))).sum(-1).mean()
    )

    few = (slice(None), slice(None, None, 2), slice(None, None, 2))
    gain, level = reading.gain[few], reading.level[few].detach()
    weights = stein_weights(blocks[few], gain, level, reading.pixel[few], basis)
    return loss + 3 * deviance(weights, variance[few], floor).mean()


def batch_loss(model: NoiseNet, pictures: dict[int, list[Tensor]], step: int) -> Tensor:
    rng = np.random.default_rng([1, step])
    torch.manual_seed(int(rng.integers(2**31)))
    channels, side, count = BATCHES[step % len(BATCHES)]
    basis, white = Basis(torch.empty(0), channels), round(count * (0.7 if channels == 1 else 0.45))
    examples = [draw(pictures[channels], side, i >= white, basis, rng) for i in range(count)]
    noisy, noise, variance = (torch.stack(part) for part in zip(*examples, strict=True))
    low = noisy.amin((1, 2, 3), keepdim=True)
    span = noisy.amax((1, 2, 3), keepdim=True) - low + 1e-20
    blocks, noise, variance = map(
        to_blocks, ((noisy - low) / span, noise / span, variance / span**2)
    )
    odds, state = model(summarise(blocks, basis), basis)
    loss = 0.5 * F.binary_cross_entropy_with_logits(odds, (torch.arange(count) >= white).float())
    # The correlated reading also sees one white example, since users can force it.
    for correlated, rows in ((False, slice(white)), (True, slice(white - (count > 5), None))):
        reading = model.read(State(*(part[rows] for part in state)), basis, correlated)
        part = reading_loss(reading, blocks[rows], noise[rows], variance[rows], basis)
        loss = loss + (0.4 if correlated else 1.0) * part
    return loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean PNG pictures")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--steps", type=int, default=7500)
    parser.add_argument("--lr", type=float, default=0.005)
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    pictures = {channels: load_pictures(args.folder, channels) for channels in (1, 3)}
    torch.manual_seed(0)
    model = NoiseNet()
    for parameter in model.heads.parameters():
        torch.nn.init.zeros_(parameter)
    if args.start:
        model.load_state_dict(load_file(args.start))
    fit(
        model,
        lambda step: batch_loss(model, pictures, step),
        lambda name: name.endswith("bias") or name.startswith(("heads", "judge.2")),
        steps=args.steps,
        hold=args.steps // 10,
        lr=args.lr,
        checkpoint=args.output.with_suffix(".ckpt"),
    )
    export(model, args.output)


if __name__ == "__main__":
    main()
