"""A metric and a loss for ``deepinv.Trainer``. Neither reads the clean image."""

from typing import Any, Literal

from deepinv.loss import Loss
from deepinv.loss.metric import Metric
from torch import Tensor

from wildtorch.checks import Sigma
from wildtorch.risk.loss import wild_loss
from wildtorch.risk.options import Options
from wildtorch.risk.repeatable import FixedNoise


class WildMetric(Metric):
    """The estimated ``"psnr"``, ``"mse"`` or ``"bound"`` of each prediction ``A x``.

    The other options are those of `wildtorch.integrations.torchmetrics.WildMetric`.
    """

    def __init__(
        self,
        figure: Literal["psnr", "mse", "bound"] = "psnr",
        *,
        sigma: float | None = None,
        confidence: float = 0.95,
        correlated: bool | None = None,
        peak: float = 1.0,
        cache_bytes: int = 2**30,
        reduction: str | None = None,
    ) -> None:
        super().__init__(reduction=reduction)
        if figure not in ("psnr", "mse", "bound"):
            raise ValueError(f"figure must be 'psnr', 'mse' or 'bound', not {figure!r}")
        self.figure, self.lower_better = figure, figure != "psnr"
        options = Options(sigma, confidence, correlated=correlated, peak=peak)
        self._noise = FixedNoise(options, cache_bytes)

    def metric(self, x_net: Any = None, x: Any = None, *args: Any, **kwargs: Any) -> Tensor:
        """Score ``model(y, physics)``, all three given by name as the Trainer gives them."""
        if missing := {"model", "y", "physics"} - set(kwargs):
            raise TypeError(
                f"WildMetric refits the model, so it needs {', '.join(sorted(missing))}"
            )
        risk = self._noise.risk(kwargs["model"], kwargs["y"], kwargs["physics"])
        return getattr(risk, self.figure)


class WildLoss(Loss):
    """`wildtorch.wild_loss` as a deepinv loss."""

    def __init__(self, *, sigma: Sigma = None, correlated: bool | None = None) -> None:
        super().__init__()
        self.sigma, self.correlated = sigma, correlated

    def forward(self, *, y: Tensor, physics: Any, model: Any, **kwargs: Any) -> Tensor:
        """Return the estimated MSE of the batch's predictions."""
        return wild_loss(model, y, sigma=self.sigma, correlated=self.correlated, physics=physics)
