"""An image as 8x8 blocks, and the band energies of their cosine transforms."""

import math

import torch
from torch import Tensor

from wildtorch.noise.spectrum import OPPONENT
from wildtorch.transfer import constant

SIDE = 8
BANDS = 25
_GROUP = (0, 1, 2, 2, 3, 3, 4, 4)  # the band of each frequency index, along one axis


def _constants() -> dict[str, Tensor]:
    index = torch.arange(SIDE, dtype=torch.float64, device="cpu")
    cosines = torch.cos(math.pi * index[:, None] * (index + 0.5) / SIDE)
    cosines = cosines / cosines.norm(dim=1, keepdim=True)
    dct = torch.kron(cosines, cosines)
    group = torch.eye(5, dtype=torch.float64, device="cpu")[list(_GROUP)]
    high = dct[(index[:, None] + index).flatten() >= 4]
    member = torch.kron(group, group)
    return {
        "dct": dct,
        "member": member,
        "averages": member / member.sum(0),
        "share": member.mean(0),
        "highpass": high.T @ high,
        "opponent": dct.new_tensor(OPPONENT),
        "one": dct.new_ones(1, 1),
    }


_CONSTANTS = {name: value.float().tolist() for name, value in _constants().items()}


def _matrices(_: torch.dtype, device: torch.device) -> dict[str, Tensor]:
    return {
        name: torch.tensor(values, dtype=torch.float32, device=device)
        for name, values in _CONSTANTS.items()
    }


class Basis:
    """The transforms for images of 1 or 3 channels, on the device of `like`."""

    def __init__(self, like: Tensor, channels: int) -> None:
        found = constant(_matrices, like)
        self.dct, self.member, self.highpass = found["dct"], found["member"], found["highpass"]
        self.opponent = found["opponent" if channels == 3 else "one"]
        self.share = found["share"]  # the fraction of the coefficients in each band
        self._averages = found["averages"]

    def analyse(self, blocks: Tensor) -> Tensor:
        """Turn (..., C, 64) pixels into cosine coefficients of brightness and chroma."""
        return _mix(self.opponent, blocks @ self.dct.T)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """Invert `analyse`."""
        return _mix(self.opponent.T, coefficients) @ self.dct

    def energies(self, blocks: Tensor) -> Tensor:
        """Return the mean squared coefficient of each band, (..., C, 25)."""
        return self.analyse(blocks).square() @ self._averages


def _mix(matrix: Tensor, planes: Tensor) -> Tensor:
    if len(matrix) == 1:
        return planes
    return (planes.transpose(-1, -2) @ matrix.T).transpose(-1, -2)


def to_blocks(image: Tensor) -> Tensor:
    """Cut (B, C, H, W) into (B, h, w, C, 64).

    A ragged edge gets a block that overlaps its neighbour; padding would repeat the noise.
    """
    for dim in (2, 3):
        size = image.shape[dim]
        if size % SIDE:
            whole = image.narrow(dim, 0, size - size % SIDE)
            image = torch.cat([whole, image.narrow(dim, size - SIDE, SIDE)], dim)
    tiles = image.unflatten(3, (-1, SIDE)).unflatten(2, (-1, SIDE))
    return tiles.permute(0, 2, 4, 1, 3, 5).flatten(4)


def from_blocks(blocks: Tensor, height: int, width: int) -> Tensor:
    """Invert `to_blocks`."""
    image = blocks.unflatten(4, (SIDE, SIDE)).permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)
    for dim, size in ((2, height), (3, width)):
        if extra := size % SIDE:
            whole = image.narrow(dim, 0, size - extra)
            image = torch.cat([whole, image.narrow(dim, -extra, extra)], dim)
    return image
