"""What `estimate` returns."""

from dataclasses import dataclass

from torch import Tensor

from wildtorch.display import summary
from wildtorch.findings import Notice, Notices, flattened
from wildtorch.frames.drift import Drift


@dataclass(frozen=True, repr=False, eq=False)
class Risk:
    """How wrong an output is. Tensors are (B,) unless noted, in the input's units.

    Attributes
    ----------
    mse
        The estimated mean squared error against the unseen clean data; never negative.
    bound
        An upper bound on the MSE at `confidence`. Its coverage is measured, not proved.
    psnr
        ``10 log10(peak^2 / mse)``.
    noise_var
        The mean square of the noise.
    rho
        The factor on the wild optimism that lifts the estimate to the bound.
    denoised
        The output, like the input.
    error_map
        The estimated squared error at each position, like the input, with mean `mse` over the
        pixels that count.
    item_warnings
        The reasons to distrust each item's figures; `warnings` lists them all. Each is a string
        with a stable ``code``.
    drift
        For images with a twin, its ``shift``, ``fraction``, ``gain`` and ``offset``, and the share
        that ``moved``; otherwise None.
    """

    mse: Tensor
    bound: Tensor
    psnr: Tensor
    noise_var: Tensor
    rho: Tensor
    confidence: float
    denoised: Tensor
    error_map: Tensor
    item_warnings: Notices
    drift: Drift | None = None

    @property
    def warnings(self) -> list[Notice]:
        """List the reasons to distrust these figures; empty if there is none."""
        return flattened(self.item_warnings)

    def __repr__(self) -> str:
        return summary(self, "mse", "bound", "psnr", "noise_var", "warnings")
