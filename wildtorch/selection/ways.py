"""How a picture that is really several goes through a model that expects one."""

from functools import partial

import torch
from torch import Tensor

from wildtorch.blackbox.box import Way
from wildtorch.blackbox.tiling import Call
from wildtorch.risk.problem import Problem
from wildtorch.survey.layout import Layout
from wildtorch.tensors import quantiles, thinned, tiny


def _by_planes(call: Call, x: Tensor) -> Tensor:
    out = torch.empty_like(x)
    for part in Layout.MOSAIC.parts(1):
        out[:, *part] = call(x[:, *part].contiguous())
    return out


def _equalised(low: Tensor, gain: Tensor, floor: Tensor, call: Call, x: Tensor) -> Tensor:
    out = (call((x - low) * gain + floor) - floor) / gain + low
    return out.where(gain > 0, x)


def _equalising(y: Tensor, variance: Tensor) -> Way:
    """Give every channel the same noise, within the range of the widest; one without is left."""
    low, high = quantiles(thinned(y).flatten(1), (0.001, 0.999)).unbind(1)
    span, level = high - low, variance.mean((1, 2)).sqrt()
    gain = (1 / level).where(level > 0, 0.0)
    gain = gain * span.max() / (gain * span).max().clamp(min=tiny(y))
    return partial(_equalised, low.view(-1, 1, 1), gain.view(-1, 1, 1), low[span.argmax()])


def ways_of(problem: Problem) -> list[Way | None]:
    """List each item's way; the list is empty if all go through as they are."""
    ways: list[Way | None] = []
    for item, layout in enumerate(problem.layouts):
        if layout is Layout.CHANNELS:
            ways.append(_equalising(problem.y[item], problem.noise.variance[item]))
        else:
            ways.append(_by_planes if layout is Layout.MOSAIC else None)
    return ways
