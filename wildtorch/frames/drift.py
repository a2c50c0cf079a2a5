"""What `Risk.drift` holds."""

from dataclasses import dataclass

from torch import Tensor

from wildtorch.display import summary


@dataclass(frozen=True, repr=False, eq=False)
class Drift:
    """How the twin differs from the first frame, beyond its noise.

    Attributes
    ----------
    shift
        (B, 2): the rows and columns by which its scene lies further on. They were undone.
    fraction
        (B, 2): the part of a pixel that remains, which widens the bound.
    gain, offset
        (B, C): ``twin = gain * y + offset``. They were undone too.
    moved
        (B,): the share of the pixels that moved, and were left out.
    """

    shift: Tensor
    fraction: Tensor
    gain: Tensor
    offset: Tensor
    moved: Tensor

    def __repr__(self) -> str:
        return summary(self, "shift", "fraction", "gain", "offset", "moved")
