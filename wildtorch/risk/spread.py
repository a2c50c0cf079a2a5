"""How far an estimate may be off, and the bound that follows."""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from wildtorch import calibration
from wildtorch.risk.blocks import block_error
from wildtorch.risk.mse import Forms, trust
from wildtorch.risk.problem import Problem
from wildtorch.risk.step import Response
from wildtorch.tensors import inner, mean, over_channels, per_item, tiny


class Spread(NamedTuple):
    """The standard errors, (B,), of an estimate."""

    chance: Tensor  # of the signs, and of the noise's own draw
    energy: Tensor  # of the noise's energy, or of the pilot's own error
    optimism: Tensor  # of the map that weighs the leverage
    discord: Tensor  # of the choice between the two forms
    sampling: Tensor  # of the tiles that took the wild step for a large image

    @property
    def total(self) -> Tensor:
        """Add them in quadrature."""
        return functools.reduce(torch.hypot, self)


def _chance(response: Response, problem: Problem, mse: Tensor, unit: Tensor) -> Tensor:
    noise, y = problem.noise, problem.y
    variance = over_channels(noise.variance) / per_item(unit, y)
    through = inner(variance, response.passed) / unit
    draw = (4 + 8 / problem.draws) * through + 4 * inner(variance, variance) * mse / unit
    # Under correlation, many entries share one draw at the scales that models keep.
    spectrum = problem.spectrum
    sharing = 1.0 if spectrum is None else spectrum.mean((2, 3)).amax(1).clamp(min=1)
    return unit * (draw * sharing * (len(y) / y.numel())).sqrt()


def spread_of(response: Response, problem: Problem, forms: Forms, mse: Tensor) -> Spread:
    """Gather the uncertainties of the estimate `mse`, which is that of `forms` with its floor."""
    noise, optimism = problem.noise, mean(response.optimism)
    if noise.samples is not None:
        no = torch.zeros_like(mse)
        # Clipping flattens detail by its share, and the smooth bias leaves that out of every block.
        chance = block_error(forms.local) + noise.clipped * mse
        return Spread(chance, noise.doubt, no, no, 2 * response.sampling)
    unit = mean(noise.variance).clamp(min=tiny(mse) ** 0.5)  # keeps fourth powers in range
    # A wrong level moves the optimism with the energy, and part of the error cancels.
    exposed = (1 - 2 * optimism / unit).abs().clamp(0.5, 1).maximum(noise.anchored)
    discord = torch.zeros_like(mse)
    if forms.steady is not None and noise.pilot_error is not None:
        optimism = optimism - noise.anchored * mean(noise.pilot_error)
        discord = calibration.DISCORD * noise.correlation * (mean(forms.local) - mean(forms.steady))
    weight = trust(noise)
    return Spread(
        weight * _chance(response, problem, mse, unit),
        noise.doubt * exposed,
        2 * weight * noise.slack * optimism,
        discord,
        2 * weight * response.sampling,
    )


def quantile(confidence: float) -> float:
    """Return a quantile of unit variance, with a Laplace tail where that is the wider."""
    laplace = -math.log(2 * (1 - confidence)) / math.sqrt(2)
    return max(0.0, NormalDist().inv_cdf(confidence), laplace)
