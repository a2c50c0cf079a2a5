"""Mix the tuned output ``f`` with the pilot ``m``, by the weight of least estimated MSE.

Every estimate is linear in the optimism and quadratic in the fit. So for ``D = |f - m|^2``,

    MSE((1 - a) f + a m) = (1 - a) MSE(f) + a MSE(m) - a (1 - a) D

which is least at ``a = (MSE(f) - MSE(m) + D) / 2 D``. That takes no further call of the model.
"""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting
from wildtorch.risk.estimator import Estimate, Pointwise, Wrapper
from wildtorch.risk.probe import Measurement
from wildtorch.tensors import mean, per_item, squared_gap, tiny

PilotWeight = float | Literal["auto"]


def _best_weight(
    estimator: Pointwise, own: Measurement, pilot: Measurement, pooled: bool
) -> Tensor:
    """Return ``a``, (B,), within 0 to 1."""
    distance = mean(estimator.noise.where_counted(squared_gap(own.fit, pilot.fit)))
    first, second = (mean(estimator.risk_map(x, searching=True)) for x in (own, pilot))
    lead = first - second - estimator.pilots_flattery(distance)
    if pooled:
        lead, distance = (x.mean().expand_as(x) for x in (lead, distance))
    return ((lead + distance) / (2 * distance).clamp(min=tiny(distance))).clamp(0, 1)


def _mixed(own: Measurement, pilot: Measurement, weight: Tensor) -> Measurement:
    """Mix two measurements. `passed` is convex in the weight, so its mix is an upper limit."""
    share = per_item(weight, own.fit)
    return Measurement(
        own.fit.lerp(pilot.fit, share),
        own.optimism.lerp(pilot.optimism, share),
        own.passed.lerp(pilot.passed, share),
        own.spacing,
        (1 - weight) * own.sampling_se,
    )


@dataclass(frozen=True)
class Blend(Wrapper):
    """An `Estimator` that mixes each winner with the pilot; if `pooled`, all by one weight."""

    weight: PilotWeight
    pooled: bool

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure the winners and the pilot, and mix them."""
        estimate = self.inner.estimate(box, settings)
        estimator, own = estimate.estimator, estimate.measurement
        score = mean(estimator.risk_map(own)) if estimate.score is None else estimate.score
        pilot = estimator.of_the_pilot()
        if self.weight == "auto":
            weight = _best_weight(estimator, own, pilot, self.pooled)
        else:
            weight = torch.full_like(score, self.weight)
        return replace(estimate, measurement=_mixed(own, pilot, weight), score=score, blend=weight)
