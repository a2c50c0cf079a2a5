"""What `select` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from wildtorch.display import summary
from wildtorch.findings import Notice
from wildtorch.risk.risk import Risk

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The chosen strength of each item, and what it gives.

    Attributes
    ----------
    gamma
        (B,): the best single gamma. On a grid, the parameter named ``gamma`` or else the first.
    params
        The chosen value, (B,), of each parameter by name.
    risk
        The `Risk` of `denoised`.
    gamma_map
        The gamma at each position, like the input; constant unless ``local=True`` paid off.
    reconstruction
        The solver's image ``x`` in an inverse problem, where `denoised` is ``A x``; otherwise
        `denoised` itself.
    tried
        For each item, every candidate as a dictionary of its parameters and its ``"score"``, an
        MSE that is infinite where the model failed.
    """

    gamma: Tensor
    params: dict[str, Tensor]
    risk: Risk
    gamma_map: Tensor
    reconstruction: Tensor
    tried: tuple[tuple[dict[str, float], ...], ...]

    @property
    def denoised(self) -> Tensor:
        """Return the output at the chosen strength, like the input."""
        return self.risk.denoised

    @property
    def warnings(self) -> list[Notice]:
        """List the reasons to distrust the choice or its risk."""
        return self.risk.warnings

    def plot(self) -> "Figure":
        """Draw the score of every candidate tried, with the choice marked."""
        from wildtorch.plots import curves_figure

        return curves_figure(self)

    def __repr__(self) -> str:
        return summary(self, "gamma" if len(self.params) == 1 else "params", "risk")
