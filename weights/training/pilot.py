"""Train the pilot network; the card beside this folder explains the recipe.

    torchrun --nproc-per-node 2 -m weights.training.pilot DATA -o weights/pilot.safetensors

Run the same command again to resume after an interruption.
"""

import argparse
from collections.abc import Collection
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional as F

from weights.training.loop import deviance, export, fit, processes
from weights.training.mix import SHARES, Batch, batch_of, draw, families
from weights.training.pictures import Rng
from weights.training.scenes import Scenes
from wildtorch.noise.pilot_network import Context, PilotNet, Prediction, State
from wildtorch.noise.spectrum import KNOTS, measured, opponent
from wildtorch.tensors import mean, per_item

# (side, pictures) of each process's batch, in turn. Small crops teach denoising fastest; large ones
# teach what a whole picture tells.
BATCHES = ((64, 9), (80, 6), (128, 3), (48, 14), (96, 5), (176, 2), (72, 8), (32, 24))
# With the denoiser frozen, the predictions learn from crops more like whole pictures.
PREDICTION_BATCHES = ((128, 6), (192, 3), (64, 14), (256, 2), (160, 4))
_PREDICTOR = ("detail", "review", "pool", "verdict", "out_fine", "out_coarse", "out_whole")
HINTED = 0.15
_BY_CELLS = 0.15
_LEAK = 0.15  # the share of the prediction's gradient that reaches the denoiser; more slows it down


def own_error_loss(predicted: Prediction, error: Tensor) -> Tensor:
    """Score the map of the pilot's error, its mean, and that mean's standard error."""
    total = mean(error) + 1e-12
    estimate, truth = (F.avg_pool2d(x, 4) for x in (predicted.error, error.mean(1, keepdim=True)))
    local = deviance(estimate, truth, 0.1 * per_item(total, error))
    miss = (mean(predicted.error) / total).log()
    standard_error = predicted.log_error_se
    # The negative log likelihood under Student's law.
    surprise = 3 * ((miss / standard_error).square() / 3).log1p() + standard_error.log()
    # Scaling by the standard error keeps the easy pictures from drowning the others.
    return 0.5 * mean(local) + 0.5 * standard_error.detach().sqrt().clamp(max=0.7) * surprise


def denoising_loss(error: Tensor, noise: Tensor) -> Tensor:
    """Score the squared error against the squared noise, in all and by cells.

    The cells give a say to the parts where the noise is weak, which the total would not notice.
    """
    total = mean(noise) + 1e-9
    own, given = (F.avg_pool2d(x.mean(1, keepdim=True), 16, ceil_mode=True) for x in (error, noise))
    by_cells = mean((own / (given + 1e-3 * per_item(total, noise)) + 0.05).log())
    return (mean(error) / total + 0.01).log().lerp(by_cells, _BY_CELLS)


def noise_loss(predicted: Prediction, residual: Tensor, batch: Batch) -> Tensor:
    """Score each pixel's variance, the odds of correlation and the spectrum."""
    correlated = (~batch.independent).float()  # an irregular noise needs the plug-in risk too
    floor = 0.03 * per_item(mean(batch.variance), residual) + 1e-12
    variance = predicted.level + predicted.tail * residual.square()
    local = mean(deviance(variance, batch.variance, floor))
    overall = deviance(mean(variance), mean(batch.variance), floor.flatten())
    odds = F.binary_cross_entropy_with_logits(predicted.odds, correlated, reduction="none")

    powers = measured(opponent(batch.noise * (variance.detach() + floor).rsqrt()))
    widths = torch.gradient(torch.tensor(KNOTS))[0]
    weights = (widths.outer(widths) * (predicted.spectrum.detach() + 0.05)).sqrt()
    misfit = deviance(predicted.spectrum, powers, 0.02)
    spectrum = mean(weights * (1 + misfit / 8).log() * 8) / mean(weights)
    # The log and the root keep pressing where the variance is already known to a few percent.
    return (
        0.4 * (local + 0.02).log()
        + 2 * (overall + 1e-3).sqrt()
        + 0.5 * odds
        + 0.3 * correlated * spectrum
    )


def drawn_batch(
    scenes: Scenes, size: tuple[int, int], rng: Rng, without: Collection[str] = ()
) -> tuple[Batch, Tensor]:
    """Draw pictures of spread 1, and for a few a hint of whether the noise is correlated."""
    torch.manual_seed(int(rng.integers(2**31)))
    side, count = size
    batch = batch_of([draw(own, scenes, side, rng) for own in families(count, rng, without)])
    centre = per_item(mean(batch.noisy), batch.noisy)
    spread = per_item(mean((batch.noisy - centre).abs()), centre) + 1e-6
    # A user may call an irregular noise correlated or not.
    correlated = (torch.rand(count) < 0.5).where(batch.irregular, ~batch.independent)
    return batch._replace(
        noisy=(batch.noisy - centre) / spread,
        clean=(batch.clean - centre) / spread,
        noise=batch.noise / spread,
        variance=batch.variance / spread**2,
    ), (2 * correlated.float() - 1) * (torch.rand(count) < HINTED)


def batch_loss(model: PilotNet, batch: Batch, hint: Tensor) -> Tensor:
    context = Context.of(batch.noisy, hint)
    state = model(batch.noisy, context)
    predicted = model.predict(State(*(part.detach().lerp(part, _LEAK) for part in state)), context)
    error = (batch.noisy - state.residual - batch.clean).square()
    denoising = denoising_loss(error, (batch.noisy - batch.clean).square())
    describing = noise_loss(predicted, state.residual.detach(), batch)
    return (denoising + 0.5 * own_error_loss(predicted, error.detach()) + 0.5 * describing).mean()


def build() -> PilotNet:
    """Start as a network that does little, so that no early step is wasted on undoing chance."""
    torch.manual_seed(0)
    model = PilotNet().to(memory_format=torch.channels_last)
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if name.startswith("out_"):
                parameter.zero_()
        model.get_parameter("out_pilot.bias")[12:] = -2
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the train* folders")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--steps", type=int, default=9800)
    parser.add_argument("--hold", type=int, default=3500, help="steps before the rate falls")
    parser.add_argument("--lr", type=float, default=0.008)
    parser.add_argument("--weights", type=Path, help="to go on from")
    parser.add_argument("--reading", action="store_true", help="leave the denoiser as it is")
    names = [family.__name__ for family in SHARES]
    parser.add_argument("--without", nargs="*", default=(), choices=names, help="families of noise")
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    scenes, model = Scenes(args.data), build()
    if args.weights:
        model.load_state_dict(load_file(args.weights))
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(not args.reading or name.startswith(_PREDICTOR))
    batches = PREDICTION_BATCHES if args.reading else BATCHES
    with processes() as rank:

        def loss_at(step: int) -> Tensor:
            rng, size = (
                np.random.default_rng([len(batches), step, rank]),
                batches[step % len(batches)],
            )
            return batch_loss(model, *drawn_batch(scenes, size, rng, args.without))

        fit(
            model,
            loss_at,
            lambda name: name.endswith("bias") or name.startswith("out_"),
            steps=args.steps,
            hold=args.hold,
            lr=args.lr,
            checkpoint=args.output.with_suffix(".ckpt"),
        )
    if rank == 0:
        export(model, args.output)


if __name__ == "__main__":
    main()
