"""A metric and a loss for ``deepinv.Trainer``. Neither needs the clean image."""

from typing import Any, Literal
from weakref import WeakSet

from deepinv.loss import Loss
from deepinv.loss.metric import Metric
from torch import Tensor

from wildtorch.checks import Sigma
from wildtorch.risk.loss import loss_of
from wildtorch.risk.options import Options
from wildtorch.risk.repeatable import FixedNoise

_unused: WeakSet["WildMetric"] = WeakSet()


def _twin_of(x: Tensor | None, given: Tensor | None, in_x: bool) -> Tensor | None:
    """Return the twin that a call names, or else the one in the place of the clean image."""
    if given is None and in_x and not isinstance(x, Tensor):
        raise TypeError("twin=True needs batches (twin, y), with the twin in the place of x")
    return x if given is None and in_x else given


class WildMetric(Metric):
    """The estimated ``"psnr"``, ``"mse"`` or ``"bound"`` of each prediction ``A x``.

    The other options are those of `wildtorch.integrations.torchmetrics.WildMetric`. With
    ``twin=True`` the data set's ``x`` is a second noisy frame, like ``y``; a direct call may also
    pass one as ``twin=``.

    The Trainer logs a metric under the name of its class. So where metrics of several figures are
    made together, those of the MSE and the bound become ``WildMSE`` and ``WildBound``.
    """

    twin = False  # for the pickles of earlier releases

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
        twin: bool = False,
    ) -> None:
        super().__init__(reduction=reduction)
        if figure not in ("psnr", "mse", "bound"):
            raise ValueError(f"figure must be 'psnr', 'mse' or 'bound', not {figure!r}")
        self.figure, self.lower_better = figure, figure != "psnr"
        self.twin = twin
        options = Options(sigma, confidence, correlated=correlated, peak=peak)
        self._noise = FixedNoise(options, cache_bytes)
        _unused.add(self)
        if len({metric.figure for metric in _unused}) > 1:
            for metric in _unused:
                if type(metric) is WildMetric:
                    metric.__class__ = _CLASSES[metric.figure]

    def metric(self, x_net: Any = None, x: Any = None, *args: Any, **kwargs: Any) -> Tensor:
        """Score ``model(y, physics)``, all three given by name as the Trainer gives them."""
        if missing := {"model", "y", "physics"} - set(kwargs):
            raise TypeError(
                f"WildMetric refits the model, so it needs {', '.join(sorted(missing))}"
            )
        _unused.clear()
        twin = _twin_of(x, kwargs.get("twin"), self.twin)
        model, y, physics = kwargs["model"], kwargs["y"], kwargs["physics"]
        # The Trainer also scores its training batches, whose noise is often drawn anew each time.
        recurring = not getattr(model, "training", False)
        risk = self._noise.risk(model, y, physics, twin, recurring=recurring)
        return getattr(risk, self.figure)


class _WildMSE(WildMetric):
    """A metric of the MSE that stands beside others."""


class _WildBound(WildMetric):
    """A metric of the bound that stands beside others."""


_CLASSES = {"psnr": WildMetric, "mse": _WildMSE, "bound": _WildBound}
_WildMSE.__name__, _WildBound.__name__ = "WildMSE", "WildBound"


class WildLoss(Loss):
    """`wildtorch.wild_loss` as a deepinv loss; `twin` is as in `WildMetric`."""

    twin = False  # for the pickles of earlier releases

    def __init__(
        self, *, sigma: Sigma = None, correlated: bool | None = None, twin: bool = False
    ) -> None:
        super().__init__()
        self.sigma, self.correlated, self.twin = sigma, correlated, twin

    def forward(
        self, *, y: Tensor, physics: Any, model: Any, x_net: Tensor | None = None, **kwargs: Any
    ) -> Tensor:
        """Return the estimated MSE of the batch's predictions; `x_net` is the model's output."""
        twin = _twin_of(kwargs.get("x"), kwargs.get("twin"), self.twin)
        return loss_of(model, y, x_net, self.sigma, self.correlated, physics, None, twin)
