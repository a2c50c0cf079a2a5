"""The estimated MSE as a training loss.

Nothing here may make the host wait, so anomalies are not detected.
"""

from typing import Any

import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.training import ModelInTraining
from wildtorch.checks import (
    Sigma,
    check_batch,
    check_sigma,
    check_without_waiting,
    require_without_waiting,
)
from wildtorch.noise.blind import noise_in_training
from wildtorch.noise.description import Noise
from wildtorch.noise.frames import frame_noise
from wildtorch.noise.profile import Profile, check_profile, network_of
from wildtorch.noise.sources import estimate_noise
from wildtorch.precision import full_precision
from wildtorch.preprocess.alignment import COPY, OTHER_SCENE, align_without_sync
from wildtorch.risk.choice import estimator_of
from wildtorch.risk.probe import Probe
from wildtorch.risk.problem import check_frame
from wildtorch.wild.signs import draw_key


def _noise_by_twin(data: Tensor, twin: Tensor, physics: Any) -> Noise:
    """Align the twins. A plain patch can pass for a false one, so only a whole batch is refused."""
    require_without_waiting(twin.isfinite().all(), "twin holds NaN or infinite values")
    aligned, likeness = align_without_sync(data, twin, pictorial=physics is None)
    require_without_waiting(~likeness.copy.all(), COPY)
    require_without_waiting(~likeness.other.all(), OTHER_SCENE)
    return frame_noise(data, aligned, None)


def loss_of(
    model: Model,
    y: Tensor,
    output: Tensor | None,
    sigma: Sigma,
    correlated: bool | None,
    physics: Any,
    generator: torch.Generator | None,
    twin: Tensor | None,
    profile: Profile | None,
) -> Tensor:
    """Compute `wild_loss`, with the model's `output` for `y` if the caller has it already."""
    data = check_batch(y)
    check_profile(profile)
    in_training = ModelInTraining(model, y, physics, output)
    twin = None if twin is None else check_frame(twin, data, "twin", sigma=sigma)
    level = None if sigma is None else check_sigma(sigma, data, waiting=False)
    check_without_waiting(in_training.largest, level if isinstance(sigma, Tensor) else None)
    with full_precision(y.device):
        with torch.no_grad():
            if twin is None:
                key = draw_key(generator, data.device, there=True)
                network = network_of(profile, noise_in_training)
                noise = estimate_noise(
                    data, sigma=level, correlated=correlated, physics=physics, network=network
                )
            else:
                key, noise = data.new_empty(0), _noise_by_twin(data, twin, physics)  # no signs
        probe = Probe(data, range(len(data)), key, 1, constants.TRAINING_STEP)
        return estimator_of(probe, noise, profile).loss(in_training)


def wild_loss(
    model: Model,
    y: Tensor,
    *,
    sigma: Sigma = None,
    correlated: bool | None = None,
    physics: Any = None,
    generator: torch.Generator | None = None,
    twin: Tensor | None = None,
    profile: Profile | None = None,
) -> Tensor:
    """Return the estimated MSE of ``model(y)`` over the batch, as a differentiable scalar.

    It is Monte-Carlo SURE, and the model runs twice, in the mode that it is in. The noise is
    estimated from `y` alone and carries no gradient, so the model cannot lower the loss by changing
    it. While the model is behind the pilot network, the gradient is mostly that of the distance
    from the pilot, which is much steadier.

    Parameters
    ----------
    model
        ``model(y) -> x``, of the same shape.
    y
        Noisy images (B, C, H, W), or other data (B, ...).
    sigma, correlated, physics, generator, profile
        As in `estimate`.
    twin
        A second frame, like `y`. The model then runs once, and the gradient is that of Noise2Noise
        on aligned frames.

    Returns
    -------
    Tensor
        Of shape (), in float32 or wider. It can be negative on a small batch.

    Notes
    -----
    The host never waits for the device, and the call compiles with ``fullgraph=True``. So NaN in
    `y` is refused only on the CPU; elsewhere it gives a NaN loss.

    References
    ----------
    Ramani, Blu and Unser, "Monte-Carlo SURE: a black-box optimization of regularization parameters
    for general denoising algorithms", IEEE Transactions on Image Processing 17(9), 2008.

    Lehtinen et al., "Noise2Noise: learning image restoration without clean data", ICML 2018.

    Examples
    --------
    >>> import wildtorch as wt
    >>> net = torch.nn.Conv2d(1, 1, 3, padding=1)
    >>> wt.wild_loss(net, torch.rand(4, 1, 32, 32)).backward()
    >>> net.weight.grad.shape
    torch.Size([1, 1, 3, 3])
    """
    return loss_of(model, y, None, sigma, correlated, physics, generator, twin, profile)
