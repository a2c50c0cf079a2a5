"""The options that `estimate`, `select`, `compare` and the metrics share."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from wildtorch.checks import Sigma, check_confidence, check_positive
from wildtorch.risk.twin import Twin

STEP = 0.05  # of the noise's standard deviation


@dataclass(frozen=True)
class Options:
    """`wildtorch.estimate` describes each."""

    sigma: Sigma = None
    confidence: float = 0.95
    generator: torch.Generator | None = None
    correlated: bool | None = None
    pilot: Tensor | None = None
    physics: Any = None
    peak: float = 1.0
    draws: int | None = None
    step: float = STEP
    chunk_size: int | None = None
    mask: Tensor | None = None
    twin: Twin | None = None

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        for name in ("peak", "step"):
            object.__setattr__(self, name, check_positive(getattr(self, name), name)[0])

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options out of a public function's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})
