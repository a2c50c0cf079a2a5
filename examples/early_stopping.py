"""Stop a deep image prior before it fits the noise, with no clean image.

A network that was trained on the very image being scored has that image's noise in its weights.
Refitting the frozen network would miss this, and the estimate would only fall as it overfits. So
the black box is the whole training run, ``y -> output after k steps``, and k is its strength.
"""

import math

import torch
from matplotlib import cbook
from torch import Tensor, nn

import wildtorch as wt


class DeepImagePrior:
    """``prior(y, steps)``: the output after training a fresh network on `y` for that many steps."""

    def __init__(self, checkpoints: range) -> None:
        self.checkpoints = checkpoints
        self.runs: list[tuple[Tensor, dict[int, Tensor]]] = []

    def __call__(self, y: Tensor, steps: float) -> Tensor:
        """Train once per input; one run yields every checkpoint."""
        outputs = next((kept for seen, kept in self.runs if torch.equal(seen, y)), None)
        if outputs is None:
            outputs = self.train(y)
            self.runs.append((y, outputs))
        return outputs[int(steps)]

    def train(self, y: Tensor) -> dict[int, Tensor]:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.manual_seed(0)  # every run must start alike
            code = torch.randn(1, 32, y.shape[2] // 4, y.shape[3] // 4)
            net = nn.Sequential(
                *(nn.Conv2d(32, 32, 3, padding=1), nn.GELU(), nn.Upsample(None, 2, "bilinear")),
                *(nn.Conv2d(32, 32, 3, padding=1), nn.GELU(), nn.Upsample(None, 2, "bilinear")),
                *(nn.Conv2d(32, 16, 3, padding=1), nn.GELU(), nn.Conv2d(16, 1, 3, padding=1)),
            ).to(memory_format=torch.channels_last)
            optimiser = torch.optim.Adam(net.parameters(), 3e-3)
            average, outputs = torch.zeros_like(y), {}
            for step in range(1, self.checkpoints[-1] + 1):
                output = net(code) + 0.5
                optimiser.zero_grad()
                (output - y).square().mean().backward()
                optimiser.step()
                average = average.lerp(output.detach(), max(1 / step, 0.1))  # calms Adam's jitter
                if step in self.checkpoints:
                    outputs[step] = average
        return outputs


def experiment(side: int = 96, steps: int = 440) -> tuple[wt.Selection, dict[int, float]]:
    """Return the blind choice, and the true PSNR of each checkpoint to judge it by."""
    photograph = wt.read_image(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    clean = nn.functional.interpolate(photograph[..., 60:444, 64:448], side, mode="area").mean(
        1, True
    )
    generator = torch.Generator().manual_seed(0)
    y = wt.simulate.gaussian(clean, 0.12, generator=generator)
    prior = DeepImagePrior(range(20, steps + 1, 20))
    # Runs drift apart by chance, so the probe takes a long step, and two draws to average.
    chosen = wt.select(prior, y, gammas=prior.checkpoints, draws=2, step=0.3, generator=generator)
    errors = {k: (prior(y, k) - clean).square().mean().item() for k in prior.checkpoints}
    return chosen, {k: -10 * math.log10(error) for k, error in errors.items()}


if __name__ == "__main__":
    selection, psnr = experiment()
    stop, best, last = int(selection.gamma), max(psnr, key=psnr.__getitem__), max(psnr)
    for name, step in (("chosen", stop), ("best", best), ("last", last)):
        print(f"{name:>6}: step {step}, true PSNR {psnr[step]:.2f} dB")
