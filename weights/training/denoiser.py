"""Train a bundled gradient-step denoiser; the card beside this folder explains the recipe.

    python -m weights.training.denoiser KODAK_FOLDER --channels 1 -o weights/gray.safetensors

Run the same command again to resume after an interruption.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from weights.training.loop import export, fit
from weights.training.pictures import find, load_pictures, sample_crop
from wildtorch.denoisers.gradient_step import GradientStep

BATCH, MAX_SIGMA = 6, 110 / 255
GAIN = 10.0  # brings noise of 25/255 to the scale at which ELU bends
CARRY = 2.0  # the gain of the channels that carry the image from head to tail


class Ends(nn.Module):
    """Head or tail weights in which a few fixed channels make ``N`` start as the identity."""

    def __init__(self, channels: int, head: bool) -> None:
        super().__init__()
        self.channels, self.head = channels, head

    def forward(self, weight: Tensor) -> Tensor:
        c = self.channels
        delta = torch.zeros(c, c + self.head, 3, 3)
        delta[range(c), range(c), 1, 1] = 1
        if not self.head:
            return torch.cat([delta / CARRY, weight[:, c:] / GAIN], dim=1)
        image, level = weight[c:, :c], weight[c:, c:]
        image = image - 0.9 * image.mean((1, 2, 3), keepdim=True)  # brightness must not swamp noise
        return torch.cat([CARRY * delta, GAIN * torch.cat([image, level], dim=1)])


def build(channels: int) -> GradientStep:
    model = GradientStep(channels).to(memory_format=torch.channels_last)
    with torch.no_grad():
        model.net.m_head.weight.mul_(1.5)
        for name in ("m_up1.0.weight", "m_up1.1.res.2.weight"):
            model.net.get_parameter(name).mul_(0.2)
    parametrize.register_parametrization(model.net.m_head, "weight", Ends(channels, head=True))
    parametrize.register_parametrization(model.net.m_tail, "weight", Ends(channels, head=False))
    return model


def batch_loss(model: GradientStep, pictures: list[Tensor], crop: int, step: int) -> Tensor:
    """Return the MSE, weighted so that every noise level counts about equally."""
    rng = np.random.default_rng(step)
    clean = torch.stack([sample_crop(pictures, crop, rng) for _ in range(BATCH)])
    strata = (np.arange(BATCH) + rng.random(BATCH)) / BATCH
    sigma = torch.tensor(MAX_SIGMA * (0.35 * strata + 0.65 * strata**4)).float().view(-1, 1, 1, 1)
    noisy = clean + sigma * torch.from_numpy(rng.standard_normal(clean.shape, dtype=np.float32))
    return 100 * ((model(noisy, sigma) - clean).square() / (sigma + 0.01) ** 1.2).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="clean PNG pictures")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--channels", type=int, choices=(1, 3), default=1)
    parser.add_argument("--steps", type=int, default=9000)
    parser.add_argument("--crop", type=int, default=48)
    parser.add_argument("--lr", type=float, default=0.012)
    args = parser.parse_args()
    torch.set_flush_denormal(True)
    pictures = load_pictures(find(args.folder), args.channels)
    torch.manual_seed(0)
    model = build(args.channels)
    fit(
        model,
        lambda step: batch_loss(model, pictures, args.crop, step),
        lambda name: "original" in name,
        steps=args.steps,
        hold=min(2200, args.steps // 2),
        lr=args.lr,
        checkpoint=args.output.with_suffix(".ckpt"),
    )
    for layer in (model.net.m_head, model.net.m_tail):
        parametrize.remove_parametrizations(layer, "weight")
    export(model, args.output, activation="elu")


if __name__ == "__main__":
    main()
