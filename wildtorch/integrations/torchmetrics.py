"""Validation without clean images, as a torchmetrics metric."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from wildtorch.blackbox.call import Model
from wildtorch.risk.options import Options
from wildtorch.risk.repeatable import FixedNoise

FORMAT_VERSION = 1
_FIGURES = ("mse", "psnr", "bound")


def _check_version(stored: Tensor | None) -> None:
    if stored is not None and int(stored) != FORMAT_VERSION:
        raise ValueError(
            f"this WildMetric state has format version {int(stored)}, but this release reads "
            f"version {FORMAT_VERSION}; upgrade wildtorch"
        )


class WildMetric(Metric):
    """The estimated MSE, PSNR and bound, each a mean over all images and ranks.

    Call ``update(model, y)``. Each image's noise is estimated once and its signs never change, so
    two epochs differ only by the model. `reset` keeps those estimates.

    Parameters
    ----------
    sigma, confidence, correlated, peak
        As in `wildtorch.estimate`; `sigma` is one number.
    cache_bytes
        Host memory for the noise estimates. Beyond it they are recomputed, to the same values.

    Examples
    --------
    >>> metric = WildMetric()
    >>> metric.update(lambda y: y / 2, 0.1 * torch.randn(4, 1, 32, 32))
    >>> sorted(metric.compute())
    ['bound', 'mse', 'psnr']
    """

    full_state_update = False
    is_differentiable = False
    sums: Tensor
    images: Tensor

    def __init__(
        self,
        *,
        sigma: float | None = None,
        confidence: float = 0.95,
        correlated: bool | None = None,
        peak: float = 1.0,
        cache_bytes: int = 2**30,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        options = Options(sigma, confidence, correlated=correlated, peak=peak)
        self._noise = FixedNoise(options, cache_bytes)
        self.add_state("sums", torch.zeros(len(_FIGURES)), dist_reduce_fx="sum")
        self.add_state("images", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("format_version", torch.tensor(FORMAT_VERSION), dist_reduce_fx="max")

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: dict[str, Any], prefix: str, *args: Any
    ) -> None:
        _check_version(state_dict.get(prefix + "format_version"))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _check_version(state.get("format_version"))
        super().__setstate__(state)

    def update(self, model: Model, y: Tensor, twin: Tensor | None = None) -> None:
        """Score ``model(y)`` on a noisy batch, by a second frame of each image if there is one."""
        risk = self._noise.risk(model, y, twin=twin)
        found = torch.stack([getattr(risk, name).sum() for name in _FIGURES])
        self.sums = self.sums + found.to(self.sums)
        self.images = self.images + len(y)

    def compute(self) -> dict[str, Tensor]:
        """Return ``{"mse", "psnr", "bound"}``."""
        return dict(zip(_FIGURES, self.sums / self.images, strict=True))
