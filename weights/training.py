"""What the training scripts share: the pictures, the optimiser and a loop that resumes."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from safetensors.torch import save_file
from torch import Tensor, nn


def load_pictures(folder: Path, channels: int) -> list[Tensor]:
    """Read each picture at three scales: smaller copies have sharper detail."""
    pictures = []
    for path in sorted(folder.glob("*.png")):
        image = Image.open(path).convert("L" if channels == 1 else "RGB")
        for scale in (1.0, 0.7, 0.5):
            size = (round(image.width * scale), round(image.height * scale))
            array = np.atleast_3d(np.array(image.resize(size, Image.Resampling.LANCZOS)))
            pictures.append(torch.from_numpy(array).permute(2, 0, 1) / 255)
    if not pictures:
        raise SystemExit(f"no PNG pictures in {folder}")
    return pictures


def sample_crop(pictures: list[Tensor], side: int, rng: np.random.Generator) -> Tensor:
    """Cut a crop and vary its orientation, colours and contrast."""
    picture = pictures[rng.integers(len(pictures))]
    top, left = (rng.integers(size - side + 1) for size in picture.shape[1:])
    crop = picture[:, top : top + side, left : left + side].rot90(int(rng.integers(4)), (1, 2))
    if rng.random() < 0.5:
        crop = crop.flip(2)
    if rng.random() < 0.3:
        crop = crop[rng.permutation(len(crop))]
    if rng.random() < 0.5:
        grey = crop.mean(0, keepdim=True)
        crop = grey + rng.uniform(0.8, 1.8) * (crop - grey)
        crop = crop.mean() + rng.uniform(0.8, 1.6) * (crop - crop.mean()) + rng.uniform(-0.2, 0.2)
    return crop.clamp(0, 1)


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised updates; torch's own version does not take convolutions."""

    def __init__(self, params: list[nn.Parameter], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weight in group["params"]:
            if weight.grad is None:
                continue
            momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
            momentum.lerp_(weight.grad, 0.07)
            update = weight.grad.lerp(momentum, 0.93).flatten(1)
            update = update / (update.norm() + 1e-12)
            for _ in range(5):
                gram = update @ update.T
                update = torch.addmm(
                    update, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), update,
                    beta=3.4445,
                )  # fmt: skip
            weight.mul_(1 - 0.02 * group["lr"]).sub_(update.view_as(weight), alpha=group["lr"])


def fit(
    model: nn.Module,
    loss_at: Callable[[int], Tensor],
    by_adam: Callable[[str], bool],
    *,
    steps: int,
    hold: int,
    lr: float,
    checkpoint: Path,
) -> None:
    """Train with Adam on the parameters that `by_adam` names, and with Muon on the rest.

    The learning rate stays at its peak for `hold` steps and then falls linearly to zero.
    """
    ends = [p for name, p in model.named_parameters() if by_adam(name)]
    body = [p for name, p in model.named_parameters() if not by_adam(name)]
    optimisers = [Muon(body, lr), torch.optim.Adam(ends, lr / 4, betas=(0.9, 0.99))]
    parts: list[nn.Module | torch.optim.Optimizer] = [model, *optimisers]
    first = 0
    if checkpoint.exists():
        first, *states = torch.load(checkpoint, weights_only=True)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    start, total = time.time(), 0.0
    for step in range(first, steps):
        loss = loss_at(step)
        model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 5.0)
        rate = min((step + 1) / 50, 1.0, (steps - step) / (steps - hold))
        for optimiser, peak in zip(optimisers, (lr, lr / 4), strict=True):
            optimiser.param_groups[0]["lr"] = peak * rate
            optimiser.step()
        total += loss.item()
        if (step + 1) % 100 == 0:
            print(
                f"step {step + 1}  loss {total / 100:.4f}  {time.time() - start:.0f} s", flush=True
            )
            total = 0.0
            torch.save([step + 1, *(p.state_dict() for p in parts)], checkpoint.with_suffix(".tmp"))
            checkpoint.with_suffix(".tmp").replace(checkpoint)


def export(model: nn.Module, path: Path, **metadata: str) -> None:
    """Write the weights as safetensors."""
    state = {name: value.contiguous() for name, value in model.state_dict().items()}
    save_file(state, path, metadata={"format_version": "1", **metadata})
