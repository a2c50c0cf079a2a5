"""A gamma that varies over the image: candidates blended by a softmax of their local risks."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.box import BlackBox
from wildtorch.blackbox.call import Setting, leading, named
from wildtorch.checks import finite
from wildtorch.noise.description import Noise
from wildtorch.risk.estimator import Estimate, Pointwise, Wrapper
from wildtorch.risk.probe import Measurement
from wildtorch.tensors import mean, over_channels, smooth, tiny
from wildtorch.transfer import any_true, picker, sent

_CELLS, _HOLLOW = 5, 3  # the reach of the local risk, and of the centre that it may leave out
_TEMPERATURE = 0.02  # of the local noise variance
_RATIO = math.sqrt(2)  # between neighbouring gammas
_CLEAR_GAIN = 0.08  # of the MSE


def _gamma_of(setting: Setting) -> float:
    return named(setting)[leading(named(setting))]


def _ladder(noise: Noise, gamma: float) -> list[Setting]:
    """List gammas around the best single one, as far as the noise level varies."""
    level = smooth(over_channels(noise.variance), 3).flatten()
    level = level[level > 0]
    level = level[:: max(1, len(level) // 65536)].sort().values.sqrt()
    low, high = level[len(level) // 20].item(), level[-1 - len(level) // 50].item()
    typical = math.sqrt(noise.mean_square.item() / noise.share.item())
    below = min(9, math.ceil(math.log(high / max(low, high / 64), _RATIO)))
    above = min(4, math.ceil(math.log(max(high / typical, 1.01), _RATIO)))
    return [gamma * _RATIO**k for k in range(-max(below, 1), above + 1)]


def _around(x: Tensor, cells: int) -> Tensor:
    """Blur a map as `smooth` does, but leave out each pixel's nearest neighbours."""
    near = smooth(x, _HOLLOW)
    share = (_HOLLOW / cells) ** 2
    return (smooth(x, cells) - share * near) / (1 - share)


def _blend(
    box: BlackBox, estimator: Pointwise, candidates: list[Setting], spacing: Tensor
) -> tuple[Measurement, Tensor]:
    """Blend with a running softmax, so that one candidate is in memory at a time."""
    y = estimator.probe.y
    temperature = _TEMPERATURE * smooth(over_channels(estimator.noise.variance), _CELLS)
    temperature += 1e-3 * temperature.mean() + tiny(temperature)
    log_total, blend = torch.full_like(temperature, -torch.inf), [y.new_zeros(())] * 4
    # The draws that chose the weights would flatter the blend. So fresh ones score it, and where
    # there are none, a pixel's own draw has no say in its weights.
    nearby = smooth if estimator.has_fresh_draws else _around
    for setting in candidates:
        first = estimator.measure(box, [setting])
        if any_true(~finite(first.optimism)):
            continue
        log_weight = -nearby(estimator.risk_map(first, searching=True), _CELLS) / temperature
        log_total = torch.logaddexp(log_total, log_weight)
        share = (log_weight - log_total).exp()
        fresh = estimator.measure(box, [setting], fit=first.fit, fresh=True)
        parts = (fresh.fit, fresh.optimism, fresh.passed, y.new_full((), _gamma_of(setting)))
        blend = [old + share * (new - old) for old, new in zip(blend, parts, strict=True)]
    fit, optimism, passed, gammas = blend
    return Measurement(fit, optimism, passed, spacing, torch.zeros_like(spacing)), gammas


@dataclass(frozen=True)
class LocalGamma(Wrapper):
    """An `Estimator` that takes a blend for each item on which that clearly beats the winner."""

    candidates: list[Setting] | None

    def _better_blend(
        self, box: BlackBox, estimator: Pointwise, single: Measurement, gamma: float
    ) -> tuple[Measurement, Tensor] | None:
        noise = estimator.noise
        if noise.mean_square.item() == 0:
            return None
        found = _blend(box, estimator, self.candidates or _ladder(noise, gamma), single.spacing)
        before, after = (mean(estimator.risk_map(own)) for own in (single, found[0]))
        clear = before - after > _CLEAR_GAIN * before.maximum(0.1 * noise.mean_square)
        return found if any_true(clear) else None

    def estimate(self, box: BlackBox, settings: list[Setting]) -> Estimate:
        """Measure the winners, and blend around them."""
        estimate = self.inner.estimate(box, settings)
        fit, measurements, gamma_maps, allowances = estimate.measurement.fit, [], [], []
        for item, gamma in enumerate(map(_gamma_of, settings)):
            single = estimate.measurement.mapped(picker([item], fit.device))
            blend = self._better_blend(box, estimate.estimator.take([item]), single, gamma)
            measurement, gamma_map = blend or (single, torch.full_like(single.optimism, gamma))
            measurements.append(measurement)
            gamma_maps.append(gamma_map)
            allowances.append(constants.LOCAL_GAMMA_ALLOWANCE if blend else 0.0)
        return replace(
            estimate,
            measurement=Measurement.cat(measurements),
            score=mean(estimate.estimator.risk_map(estimate.measurement)),
            allowance=sent(allowances, fit.device, fit.dtype),
            gamma_map=torch.cat(gamma_maps),
        )
