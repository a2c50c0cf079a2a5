"""Pictures from files, and random crops of them."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

Rng = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def as_tensor(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1) / 255


def find(folder: Path, pattern: str = "*.png") -> list[Path]:
    if paths := sorted(folder.glob(pattern)):
        return paths
    raise SystemExit(f"no {pattern} pictures in {folder}")


def load_pictures(
    paths: Iterable[Path], channels: int, scales: Iterable[float] = (1.0, 0.7, 0.5)
) -> list[Tensor]:
    """Read each picture at several scales: smaller copies have sharper detail."""
    pictures = []
    for path in paths:
        image = Image.open(path).convert("L" if channels == 1 else "RGB")
        for scale in scales:
            size = (round(image.width * scale), round(image.height * scale))
            pictures.append(as_tensor(image.resize(size, Image.Resampling.LANCZOS)))
    return pictures


def cut(pictures: list[Tensor], side: int, rng: Rng) -> Tensor:
    """Cut a crop from one of the pictures, in any orientation."""
    picture = pictures[rng.integers(len(pictures))]
    top, left = (rng.integers(size - side + 1) for size in picture.shape[1:])
    crop = picture[:, top : top + side, left : left + side].rot90(int(rng.integers(4)), (1, 2))
    return crop.flip(2) if rng.random() < 0.5 else crop


def sample_crop(pictures: list[Tensor], side: int, rng: Rng) -> Tensor:
    """Cut a crop and vary its colours and contrast."""
    crop = cut(pictures, side, rng)
    if rng.random() < 0.3:
        crop = crop[rng.permutation(len(crop))]
    if rng.random() < 0.5:
        grey = crop.mean(0, keepdim=True)
        crop = grey + rng.uniform(0.8, 1.8) * (crop - grey)
        crop = crop.mean() + rng.uniform(0.8, 1.6) * (crop - crop.mean()) + rng.uniform(-0.2, 0.2)
    return crop.clamp(0, 1)
