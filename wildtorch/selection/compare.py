"""Which of these denoisers is best on this image?"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import Sigma
from wildtorch.display import summary
from wildtorch.precision import measuring
from wildtorch.risk.assess import assess
from wildtorch.risk.estimate import measure
from wildtorch.risk.leverage import corrected
from wildtorch.risk.mse import raw_estimate
from wildtorch.risk.options import STEP, Options
from wildtorch.risk.pose import pose
from wildtorch.risk.risk import Risk


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several models on the same data.

    Attributes
    ----------
    best
        The name of the model of least estimated MSE, for each item.
    risks
        The `Risk` of each model, by name.
    """

    best: list[str]
    risks: dict[str, Risk]

    def __repr__(self) -> str:
        return summary(self, "best", "risks")


def check_models(models: Mapping[str, Model]) -> None:
    """Refuse what is not a dictionary of at least one model."""
    if not isinstance(models, Mapping):
        raise TypeError("models must be a dictionary {name: model}")
    if not models:
        raise ValueError("models is empty; give at least one {name: model}")


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Say which model an error came from."""
    try:
        yield
    except Exception as error:
        error.add_note(f"(in model {name!r})")
        raise


@measuring
def compare(
    models: Mapping[str, Model],
    y: Tensor,
    *,
    sigma: Sigma = None,
    confidence: float = 0.95,
    generator: torch.Generator | None = None,
    correlated: bool | None = None,
    pilot: Tensor | None = None,
    physics: Any = None,
    peak: float = 1.0,
    draws: int | None = None,
    step: float = STEP,
    chunk_size: int | None = None,
    mask: Tensor | None = None,
    twin: Tensor | None = None,
) -> Comparison:
    """Rank models ``{name: model(y) -> x}`` on each item of `y`.

    All share one noise estimate and the same signs, so their differences are known much better
    than any one MSE. The options are those of `estimate`.

    Examples
    --------
    >>> import wildtorch as wt
    >>> y = 0.5 + 0.1 * torch.randn(1, 1, 64, 64)
    >>> wt.compare({"none": lambda y: y, "tv": lambda y: wt.denoisers.tv(y, 0.1)}, y).best
    ['tv']
    """
    options = Options.among(locals())
    check_models(models)
    names, responses = list(models), []
    problem = pose(y, options, physics_of(models[names[0]], physics))
    for name in names:
        with naming(name):
            responses.append(measure(models[name], y, problem, options))
    problem, responses = corrected(problem, *responses)
    risks = [assess(response, problem, options, y) for response in responses]
    best = torch.stack([raw_estimate(response, problem) for response in responses]).argmin(0)
    return Comparison([names[i] for i in best.tolist()], dict(zip(names, risks, strict=True)))
