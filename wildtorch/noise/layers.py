"""What the two halves of the noise network are built of. They see pictures by blocks of 8x8."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from wildtorch.transfer import constant

SIDE = 8
BANDS = 25
POOLED = 48  # the features that sum up a whole picture
_GROUP = (0, 1, 2, 2, 3, 3, 4, 4)  # the band of each frequency index, along one axis
# The share of a block's cosine coefficients that lies in each band.
BAND_SHARES = tuple(
    _GROUP.count(down) * _GROUP.count(across) / SIDE**2 for down in range(5) for across in range(5)
)


def _cosine_bands(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the matrices of a block's cosine transform, and of the mean over each band."""
    index = torch.arange(SIDE, dtype=dtype, device=device)
    cosines = torch.cos(math.pi * index[:, None] * (index + 0.5) / SIDE)
    cosines = cosines / cosines.norm(dim=1, keepdim=True)
    group = torch.tensor(
        [[own == band for band in range(5)] for own in _GROUP], dtype=dtype, device=device
    )
    member = torch.kron(group, group)
    return torch.kron(cosines, cosines).T.contiguous(), member / member.sum(0)


def band_energies(planes: Tensor, means: Tensor | None = None) -> Tensor:
    """Return each block's mean squared cosine coefficient by plane and band, (B, 3 * 25, h, w).

    The blocks' `means`, (B, 3, h, w), are taken off first.
    """
    transform, averages = constant(_cosine_bands, planes)
    blocks = planes.unfold(2, SIDE, SIDE).unfold(3, SIDE, SIDE).permute(0, 2, 3, 1, 4, 5).flatten(4)
    if means is not None:
        blocks = blocks - means.permute(0, 2, 3, 1).unsqueeze(4)
    return ((blocks @ transform).square() @ averages).flatten(3).permute(0, 3, 1, 2)


def enlarged(x: Tensor, factor: int) -> Tensor:
    """Interpolate a map bilinearly."""
    return F.interpolate(x, scale_factor=factor, mode="bilinear")


def overall(x: Tensor) -> Tensor:
    """Average each picture, to (B, 1, 1, 1)."""
    return x.mean((1, 2, 3), keepdim=True)


def stacked(features: list[Tensor]) -> Tensor:
    """Join maps as channels, in the layout in which convolutions are fastest."""
    return torch.cat(features, 1).contiguous(memory_format=torch.channels_last)


class Pool(nn.Module):
    """Sum up the whole picture: a plain mean, and means that attend to telling places."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.split = nn.Conv2d(width, 3 * POOLED // 2, 1)

    def forward(self, x: Tensor) -> Tensor:
        """Return (B, `POOLED`)."""
        plain, scores, values = self.split(x).flatten(2).chunk(3, 1)
        return torch.cat([F.silu(plain).mean(2), (scores.softmax(2) * values).sum(2)], 1)


class Block(nn.Module):
    """Two convolutions and a shortcut; if `whole`, the whole picture shifts the first."""

    def __init__(self, width: int, *, whole: bool = False, second: int = 3) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, second, padding=second // 2)
        self.whole = nn.Sequential(Pool(width), nn.Linear(POOLED, width)) if whole else None

    def forward(self, x: Tensor) -> Tensor:
        """Return features like `x`."""
        hidden = self.first(x)
        if self.whole is not None:
            hidden = hidden + self.whole(x).view(len(x), -1, 1, 1)
        return x + self.second(F.silu(hidden))
