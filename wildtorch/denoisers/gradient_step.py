"""The gradient-step denoiser of Hurault, Leclaire and Papadakis."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from wildtorch import bundled
from wildtorch.denoisers.drunet import ACTIVATIONS, DRUNet
from wildtorch.tensors import strength


class GradientStep(nn.Module):
    """The denoiser ``D(x) = x - alpha grad g(x)``, with ``g(x) = |x - N(x, gamma)|^2 / 2``.

    The weights are random until you load some: see `pretrained` and `load_model`.

    Parameters
    ----------
    channels
        1 for grey images, 3 for colour.
    widths, blocks, activation
        The DRUNet ``N``: channels at its four scales, residual blocks per scale, and ``"elu"``
        (GS-DRUNet) or ``"softplus"`` (Prox-DRUNet).
    alpha
        The length of the gradient step.

    Returns
    -------
    Tensor
        ``net(x, gamma)`` is like `x`, (B, C, H, W); gamma is a number or (B,).

    References
    ----------
    Hurault, Leclaire and Papadakis, "Gradient step denoiser for convergent plug-and-play", 2022.

    Examples
    --------
    >>> GradientStep(3, widths=(4, 4, 4, 4))(torch.rand(2, 3, 16, 16), 0.1).shape
    torch.Size([2, 3, 16, 16])
    """

    batched_gamma = True
    local_and_itemwise = True

    def __init__(
        self,
        channels: int = 1,
        *,
        widths: Sequence[int] = (16, 32, 64, 64),
        blocks: int = 1,
        activation: str = "elu",
        alpha: float = 1.0,
    ) -> None:
        super().__init__()
        if activation not in ACTIVATIONS:
            raise ValueError(f"activation must be 'elu' or 'softplus', not {activation!r}")
        self.channels, self.alpha = channels, alpha
        self.net = DRUNet(channels, widths, blocks, activation)

    def potential_and_gradient(self, x: Tensor, gamma: float | Tensor) -> tuple[Tensor, Tensor]:
        """Return ``g(x)``, of shape (B,), and its gradient, like `x`."""
        if x.ndim != 4 or x.shape[1] != self.channels:
            raise ValueError(
                f"this network takes (B, {self.channels}, H, W), not {tuple(x.shape)}; "
                "pretrained(channels=1) is grey and pretrained(channels=3) is colour"
            )
        if not x.is_floating_point():
            raise TypeError(f"the image is {x.dtype}; convert it with .float() and scale to 0..1")
        inner = x.to(self.net.m_head.weight.dtype)
        output, pullback = self.net(inner, strength(gamma, inner))
        residual = inner - output
        gradient = residual - pullback(residual)
        wide = torch.promote_types(x.dtype, torch.float32)
        return residual.to(wide).square().sum((1, 2, 3)) / 2, gradient.to(x.dtype).contiguous()

    def forward(self, x: Tensor, gamma: float | Tensor) -> Tensor:
        """Denoise `x` (values near 0..1) as if its noise had standard deviation `gamma`."""
        return x - self.alpha * self.potential_and_gradient(x, gamma)[1]


def pretrained(channels: int = 1) -> GradientStep:
    """Load the bundled denoiser ``net(y, gamma)``.

    It expects values near 0..1, at any image size, and gamma from 0 to 110/255. Its weights
    are frozen; call ``requires_grad_()`` on it to fine-tune.

    Parameters
    ----------
    channels
        1 for grey images, 3 for colour.

    Returns
    -------
    GradientStep
        It maps (B, `channels`, H, W) to the same shape, with gamma a number or (B,).

    References
    ----------
    Hurault, Leclaire and Papadakis, "Gradient step denoiser for convergent plug-and-play", 2022.

    Examples
    --------
    >>> pretrained(channels=3)(torch.rand(1, 3, 20, 30), 0.1).shape
    torch.Size([1, 3, 20, 30])
    """
    if channels not in (1, 3):
        raise ValueError(f"channels must be 1 (grey) or 3 (colour), not {channels!r}")
    net = bundled.load(lambda: GradientStep(channels), "gray" if channels == 1 else "color")
    return net.requires_grad_(False)
