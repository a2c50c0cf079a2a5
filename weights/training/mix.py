"""How often each family of noise comes up in training."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from weights.training import examples, irregular
from weights.training.examples import Example, Law
from weights.training.pictures import Rng
from weights.training.scenes import Scenes

Family = Callable[[Scenes, int, Rng], Example]

SHARES: dict[Family, float] = {
    examples.independent: 21,
    examples.nearly_clean: 4.5,
    examples.bright_on_dark: 7,
    examples.camera: 21,
    examples.phone: 6.5,
    examples.microscope_camera: 4,
    examples.scanner: 3,
    examples.jitter: 1.5,
    examples.tomography: 3,
    examples.mri: 7,
    examples.resampled: 10,
    irregular.speckle: 6,
    irregular.render: 4,
    irregular.impulses: 4,
    irregular.sparse_counts: 2.5,
    irregular.video: 2,
}


class Batch(NamedTuple):
    """Examples of three channels each; a grey one has three equal ones."""

    noisy: Tensor
    clean: Tensor
    noise: Tensor
    variance: Tensor
    independent: Tensor  # (B,)
    irregular: Tensor  # (B,)


def draw(family: Family, scenes: Scenes, side: int, rng: Rng) -> Example:
    """Draw an example in any orientation, with some noise in it."""
    while True:
        *maps, law = family(scenes, side, rng)
        parts = torch.stack([torch.as_tensor(part).expand(3, -1, -1) for part in maps])
        if rng.random() < 0.04:  # a border with no noise
            width = rng.integers(4, side // 2)
            parts[:2, :, :width], parts[2:, :, :width] = rng.choice([0, 1, rng.random()]), 0
        noisy, clean, noise, variance = parts.rot90(int(rng.integers(4)), (2, 3))
        if noise.std() > 1e-4 * noisy.std():
            return Example(noisy, clean, noise, variance, Law(law))


def families(count: int, rng: Rng, without: Collection[str] = ()) -> list[Family]:
    """Pick families by their shares, one from each of `count` equal strata."""
    kept = [family for family in SHARES if family.__name__ not in without]
    ends = np.cumsum([SHARES[family] for family in kept])
    places = (np.arange(count) + rng.random(count)) / count * ends[-1]
    return [kept[index] for index in np.searchsorted(ends[:-1], places)]


def batch_of(drawn: list[Example]) -> Batch:
    """Stack examples."""
    noisy, clean, noise, variance, laws = zip(*drawn, strict=True)
    flags = (torch.tensor([law is own for law in laws]) for own in (Law.INDEPENDENT, Law.IRREGULAR))
    return Batch(*map(torch.stack, (noisy, clean, noise, variance)), *flags)
