"""Which of these denoisers is best on this image?"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.box import black_box
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import measuring
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import Sigma
from wildtorch.results import summary
from wildtorch.risk.estimate import checked_response, pose, reporting_for
from wildtorch.risk.leverage import corrected
from wildtorch.risk.result import Risk, assess
from wildtorch.risk.step import STEP, Response, raw_estimate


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
    check_models(models)
    problem = pose(
        y,
        sigma=sigma,
        pilot=pilot,
        correlated=correlated,
        draws=draws,
        step=step,
        generator=generator,
        physics=physics_of(next(iter(models.values())), physics),
    )
    reporting = reporting_for(y, confidence, peak)

    def measure(name: str) -> Response:
        with (
            naming(name),
            black_box(models[name], y, physics=physics, chunk_size=chunk_size) as box,
        ):
            return checked_response(box, problem)

    if problem.noise.unverified:
        for name in models:
            problem = corrected(problem, measure(name)) or problem
    risks, scores = {}, []
    for name in models:
        response = measure(name)
        risks[name] = assess(response, problem, reporting)
        scores.append(raw_estimate(response, problem))
    names = list(models)
    return Comparison([names[i] for i in torch.stack(scores).argmin(0).tolist()], risks)
