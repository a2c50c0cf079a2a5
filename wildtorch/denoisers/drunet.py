"""A bias-free DRUNet that also returns its own vector-Jacobian product.

The gradient-step denoiser needs ``J^T v``. Writing the pullback out, instead of asking autograd,
lets the denoiser run under ``inference_mode`` and ``torch.compile``, keeps one tensor per block
alive instead of the whole graph, and avoids the slow double backward of convolutions in training.
Parameter names are those of Zhang et al.'s and deepinv's DRUNet, so checkpoints carry over.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

Pullback = Callable[[Tensor], Tensor]

ACTIVATIONS = {"elu": nn.ELU, "softplus": nn.Softplus}


def _adjoint(layer: nn.Module, v: Tensor) -> Tensor:
    """Apply the transpose of a 3x3 convolution."""
    assert isinstance(layer, nn.Conv2d)
    return F.conv2d(v, layer.weight.transpose(0, 1).flip(2, 3), padding=1)


def _halve(layer: nn.Conv2d, x: Tensor) -> tuple[Tensor, Pullback]:
    """Downsample; an odd side repeats its last line.

    Padding features here, and not the image, keeps the border as it was in training.
    """
    odd = [(dim, x.shape[dim]) for dim in (2, 3) if x.shape[dim] % 2]

    def pullback(v: Tensor) -> Tensor:
        v = F.conv_transpose2d(v, layer.weight, stride=2)
        for dim, size in odd:
            v.narrow(dim, size - 1, 1).add_(v.narrow(dim, size, 1))
            v = v.narrow(dim, 0, size)
        return v

    padded = F.pad(x, (0, x.shape[3] % 2, 0, x.shape[2] % 2), mode="replicate") if odd else x
    return layer(padded), pullback


def _double(layer: nn.ConvTranspose2d, x: Tensor, size: Sequence[int]) -> tuple[Tensor, Pullback]:
    """Upsample to `size`, dropping the line that `_halve` added."""
    pads = (0, size[1] % 2, 0, size[0] % 2)

    def pullback(v: Tensor) -> Tensor:
        return F.conv2d(F.pad(v, pads) if any(pads) else v, layer.weight, stride=2)

    return layer(x).narrow(2, 0, size[0]).narrow(3, 0, size[1]), pullback


def _conv(channels_in: int, channels_out: int) -> nn.Conv2d:
    return nn.Conv2d(channels_in, channels_out, 3, padding=1, bias=False)


class _Block(nn.Module):
    def __init__(self, width: int, activation: str) -> None:
        super().__init__()
        self.res = nn.Sequential(
            _conv(width, width), ACTIVATIONS[activation](), _conv(width, width)
        )

    def forward(self, x: Tensor) -> tuple[Tensor, Pullback]:
        first, activation, second = self.res
        hidden = activation(first(x))

        def pullback(v: Tensor) -> Tensor:
            if isinstance(activation, nn.ELU):
                slope = F.hardtanh(hidden + 1, -1.0, 1.0)
            else:
                slope = -torch.expm1(-hidden)
            return v + _adjoint(first, slope * _adjoint(second, v))

        return x + second(hidden), pullback


def _run(stage: nn.Module, x: Tensor, size: Sequence[int] = ()) -> tuple[Tensor, Pullback]:
    """Run a layer or a sequence of layers, and return the pullback with the output."""
    if isinstance(stage, _Block):
        return stage.forward(x)
    if isinstance(stage, nn.ConvTranspose2d):
        return _double(stage, x, size)
    if isinstance(stage, nn.Conv2d) and stage.stride == (2, 2):
        return _halve(stage, x)
    if not isinstance(stage, nn.Sequential):
        return stage(x), lambda v: _adjoint(stage, v)
    steps = []
    for layer in stage:
        x, step = _run(layer, x, size)
        steps.append(step)

    def pullback(v: Tensor) -> Tensor:
        for step in reversed(steps):
            v = step(v)
        return v

    return x, pullback


class DRUNet(nn.Module):
    """The four-scale residual U-Net of Zhang et al. (2021), for images of any size."""

    def __init__(self, channels: int, widths: Sequence[int], blocks: int, activation: str) -> None:
        super().__init__()

        def residual(width: int) -> list[nn.Module]:
            return [_Block(width, activation) for _ in range(blocks)]

        def down(fine: int, coarse: int) -> nn.Module:
            return nn.Sequential(*residual(fine), nn.Conv2d(fine, coarse, 2, 2, bias=False))

        def up(fine: int, coarse: int) -> nn.Module:
            return nn.Sequential(
                nn.ConvTranspose2d(coarse, fine, 2, 2, bias=False), *residual(fine)
            )

        a, b, c, d = widths
        self.m_head = _conv(channels + 1, a)
        self.m_down1, self.m_down2, self.m_down3 = down(a, b), down(b, c), down(c, d)
        self.m_body = nn.Sequential(*residual(d)) if blocks > 1 else residual(d)[0]
        self.m_up3, self.m_up2, self.m_up1 = up(c, d), up(b, c), up(a, b)
        self.m_tail = _conv(a, channels)

    def forward(self, x: Tensor, gamma: Tensor) -> tuple[Tensor, Pullback]:
        """Return ``N(x, gamma)`` and the map ``v -> J^T v``, for gamma of shape (B, 1, 1, 1)."""
        stacked = torch.cat([x, gamma.expand(len(x), 1, *x.shape[2:])], dim=1)
        h = stacked.contiguous(memory_format=torch.channels_last)
        skips, downs, ups = [], [], []
        for stage in (self.m_head, self.m_down1, self.m_down2, self.m_down3):
            h, step = _run(stage, h)
            skips.append(h)
            downs.append(step)
        h, body = _run(self.m_body, h)
        for stage in (self.m_up3, self.m_up2, self.m_up1, self.m_tail):
            h, step = _run(stage, h + skips.pop(), skips[-1].shape[2:] if skips else ())
            ups.append(step)

        def pullback(v: Tensor) -> Tensor:
            v = v.contiguous(memory_format=torch.channels_last)
            across = []
            for step in reversed(ups):
                v = step(v)
                across.append(v)
            v = body(v)
            for step in reversed(downs):
                v = step(v + across.pop())
            return v.narrow(1, 0, x.shape[1])

        return h, pullback
