"""How often each family of noise comes up in training."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from weights.training import examples, irregular
from weights.training.examples import Example, Law
from weights.training.pictures import Rng, log_uniform
from weights.training.scenes import Scenes

Family = Callable[[Scenes, int, Rng], Example]

SHARES: dict[Family, float] = {
    examples.independent: 56,
    examples.nearly_clean: 7,
    examples.atoms: 9,
    examples.bright_on_dark: 9,
    examples.camera: 35,
    examples.phone: 7,
    examples.microscope_camera: 4,
    examples.scanner: 3,
    examples.jitter: 4,
    examples.tomography: 3,
    examples.mri: 13,
    examples.resampled: 16,
    irregular.speckle: 8,
    irregular.render: 5,
    irregular.impulses: 7,
    irregular.sparse_counts: 2.5,
    irregular.video: 2,
    irregular.arbitrary: 6,
}
# A real specimen or detector has a fine grain of its own, which a generated scene lacks.
_GRAINY = (
    examples.bright_on_dark,
    examples.scanner,
    examples.jitter,
    examples.tomography,
    irregular.speckle,
    irregular.sparse_counts,
    irregular.arbitrary,
)


class Batch(NamedTuple):
    """Examples of three channels each; a grey one has three equal ones."""

    noisy: Tensor
    clean: Tensor
    noise: Tensor
    variance: Tensor
    laws: tuple[Law, ...]

    def has(self, law: Law) -> Tensor:
        """Tell, (B,), which examples follow a law."""
        return torch.tensor([own is law for own in self.laws])


def _with_grain(example: Example, share: float) -> Example:
    """Give the scene a `share` of the noise's variance, as a part independent of the rest."""
    noisy, clean, noise, variance, law = example
    spread = (share * (1 - share) * variance).sqrt()
    grain = share * noise + spread * torch.randn_like(noise)
    return Example(noisy, clean + grain, noise - grain, (1 - share) * variance, law)


def draw(family: Family, scenes: Scenes, side: int, rng: Rng) -> Example:
    """Draw an example in any orientation, with some noise in it."""
    while True:
        example = family(scenes, side, rng)
        if family in _GRAINY and rng.random() < 0.6:
            example = _with_grain(example, log_uniform(rng, 0.004, 0.1))
        parts = torch.stack([part.expand(3, -1, -1) for part in example[:4]])
        if rng.random() < 0.04:  # a border with no noise
            width = rng.integers(4, side // 2)
            parts[:2, :, :width], parts[2:, :, :width] = rng.choice([0, 1, rng.random()]), 0
        noisy, clean, noise, variance = parts.rot90(int(rng.integers(4)), (2, 3))
        if noise.std() > 1e-4 * noisy.std():
            return Example(noisy, clean, noise, variance, example.law)


def families(count: int, rng: Rng, changed: Mapping[str, float]) -> list[Family]:
    """Pick families, one from each of `count` equal strata. `changed` sets shares by name."""
    ends = np.cumsum([changed.get(family.__name__, share) for family, share in SHARES.items()])
    places = (np.arange(count) + rng.random(count)) / count * ends[-1]
    return [[*SHARES][index] for index in np.searchsorted(ends[:-1], places, "right")]


def batch_of(drawn: list[Example]) -> Batch:
    """Stack examples."""
    noisy, clean, noise, variance, laws = zip(*drawn, strict=True)
    return Batch(
        torch.stack(noisy), torch.stack(clean), torch.stack(noise), torch.stack(variance), laws
    )
