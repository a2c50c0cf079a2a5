"""What the training scripts share: a loss, the optimiser and a loop that resumes."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor, distributed, nn


def deviance(estimate: Tensor, truth: Tensor, floor: Tensor | float) -> Tensor:
    """Return a loss on ratios that is least when `estimate` is the mean of `truth`."""
    ratio = (truth + floor) / (estimate + floor)
    return ratio - ratio.log() - 1


def _orthogonalised(update: Tensor) -> Tensor:
    """Take five Newton-Schulz steps, on the Gram matrix since that is the smaller."""
    if len(update) > update.shape[1]:
        return _orthogonalised(update.T).T
    update = update / (update.norm() + 1e-12)
    gram, identity = update @ update.T, torch.eye(len(update))
    product = identity
    for _ in range(5):
        step = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315).add_(identity, alpha=3.4445)
        gram, product = step @ gram @ step, step @ product
    return product @ update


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
            update = _orthogonalised(weight.grad.lerp(momentum, 0.93).flatten(1))
            weight.mul_(1 - 0.02 * group["lr"]).sub_(
                update.reshape(weight.shape), alpha=group["lr"]
            )


@contextmanager
def processes() -> Iterator[int]:
    """Join the other processes under ``torchrun``, and give this one's rank."""
    if "RANK" not in os.environ:
        yield 0
        return
    distributed.init_process_group("gloo")
    try:
        yield distributed.get_rank()
    finally:
        distributed.destroy_process_group()


def _share_gradients(model: nn.Module) -> None:
    gradients = [p.grad for p in model.parameters() if p.grad is not None]
    joined = torch.cat([gradient.flatten() for gradient in gradients])
    distributed.all_reduce(joined)
    for gradient, part in zip(gradients, joined.split([g.numel() for g in gradients]), strict=True):
        gradient.copy_(part.view_as(gradient) / distributed.get_world_size())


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
        if not nn.utils.clip_grad_norm_(model.parameters(), 5.0).isfinite():
            print(f"step {step + 1}: the gradient is not finite, and is dropped", flush=True)
            model.zero_grad(set_to_none=False)
        if distributed.is_initialized():
            _share_gradients(model)
        rate = min((step + 1) / 50, 1.0, (steps - step) / (steps - hold))
        for optimiser, peak in zip(optimisers, (lr, lr / 4), strict=True):
            optimiser.param_groups[0]["lr"] = peak * rate
            optimiser.step()
        total += loss.item()
        if (step + 1) % 100 == 0 and os.environ.get("RANK", "0") == "0":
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
