"""The risk of one output: its estimate, its calibrated bound and its warnings."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from wildtorch.noise.description import Noise
from wildtorch.results import flatten_notes, join_notes, notes_where, summary
from wildtorch.risk.error_map import error_map
from wildtorch.risk.step import Problem, Response, over_channels
from wildtorch.tensors import flags, inner, mean, tiny

_FEW_ENTRIES = 64 * 64
_DOUBT_SCALE = 1.4  # set on the tuning pictures of the scoreboard
_WEAK_DOUBT, _LOST_DOUBT = 0.05, 0.5  # of the noise energy; the second if already warned of
_ROUGH_SPREAD = 0.4  # of the MSE
_ROUGH_SLACK = 0.2  # that of correlated noise, which has its own warning

NO_NOISE = "there is no noise to measure: the data are constant or sigma is 0"
FEW_PIXELS = "too few pixels for a tight estimate; the bound is wide"
WEAK_NOISE = (
    "the noise is too weak to tell from the picture's own texture; the estimate is rough and the "
    "bound is widened: pass sigma= if you know it"
)
ROUGH = "the error is small next to the uncertainty of the noise, so mse is rough; use the bound"
BELOW_RESOLUTION = (
    "the error is too small to resolve against the noise, so mse is only a floor; use the bound"
)
HARMFUL = (
    "the output is much further from the truth than the noisy input; check the model's strength, "
    "the range of values that it expects, and that its weights are loaded and not random"
)


@dataclass(frozen=True, repr=False, eq=False)
class Risk:
    """How wrong an output is. Tensors are (B,) unless noted, in the input's units.

    Attributes
    ----------
    mse
        The estimated mean squared error against the unseen clean data; never negative.
    bound
        An upper bound on the MSE at `confidence`. Its coverage is measured, not proved.
    psnr
        ``10 log10(peak^2 / mse)``.
    noise_var
        The mean square of the noise.
    rho
        The factor on the wild optimism that lifts the estimate to the bound.
    denoised
        The output, like the input.
    error_map
        The estimated squared error at each position, like the input, with mean `mse`.
    item_warnings
        The reasons to distrust each item's figures; `warnings` lists them all.
    """

    mse: Tensor
    bound: Tensor
    psnr: Tensor
    noise_var: Tensor
    rho: Tensor
    confidence: float
    denoised: Tensor
    error_map: Tensor
    item_warnings: tuple[tuple[str, ...], ...]

    @property
    def warnings(self) -> list[str]:
        """List the reasons to distrust these figures; empty if there is none."""
        return flatten_notes(self.item_warnings)

    def __repr__(self) -> str:
        return summary(self, "mse", "bound", "psnr", "noise_var", "warnings")


@dataclass(frozen=True)
class Reporting:
    """How the user wants a risk stated."""

    confidence: float
    peak: float
    dtype: torch.dtype


def _correlation_area(noise: Noise) -> Tensor | float:
    """Count how many entries share one draw of the noise, at the scales that models keep."""
    return 1.0 if noise.spectrum is None else noise.spectrum.flatten(1).amax(1).clamp(min=1)


def _quantile(confidence: float) -> float:
    """Return a quantile of unit variance, with a Laplace tail where that is the wider."""
    laplace = -math.log(2 * (1 - confidence)) / math.sqrt(2)
    return max(0.0, NormalDist().inv_cdf(confidence), laplace)


def assess(response: Response, problem: Problem, reporting: Reporting) -> Risk:
    """Turn a response into a `Risk`."""
    noise, y = problem.noise, problem.y
    count = y.numel() // len(y)
    local_risk = response.local_risk(problem)
    raw, optimism, passed = mean(local_risk), mean(response.optimism), mean(response.passed)
    total = noise.total
    unit = total.clamp(min=tiny(y) ** 0.5)  # keeps fourth powers of the data's scale in range
    leverage = optimism / unit

    # Cauchy-Schwarz gives mse >= optimism^2 / |w|^2, and noise that gets through is error too.
    floor = torch.maximum(optimism * leverage.clamp(0, 1), torch.minimum(passed, optimism) / 2)
    mse = torch.maximum(raw, floor).maximum(1e-4 * total)

    # The three uncertainties: the signs and the noise's own draw, the noise energy, the noise map.
    variance = over_channels(noise.variance) / unit.view(-1, *[1] * (y.ndim - 1))
    through = inner(variance, response.passed) / unit
    draw = (4 + 8 / problem.draws) * through + 4 * inner(variance, variance) * mse / unit
    chance = (draw * _correlation_area(noise) / count).sqrt() * unit
    level = _DOUBT_SCALE * noise.doubt * (1 - 2 * leverage).abs().clamp(0.5, 1)
    spread = chance.hypot(level).hypot(2 * noise.slack * optimism)
    bound = mse + _quantile(reporting.confidence) * spread

    noisy = total > 0
    few = count < _FEW_ENTRIES
    unexplained = noisy & (noise.slack < _ROUGH_SLACK) & (not few)
    weak = noisy & (noise.doubt > torch.where(unexplained, _WEAK_DOUBT, _LOST_DOUBT) * total)
    floored = noisy & (raw < 0.5 * mse)
    noise_var = noise.mean_square
    notes = notes_where(
        (flags(~noisy), NO_NOISE),
        (flags(noisy & few), FEW_PIXELS),
        (flags(weak), WEAK_NOISE),
        (flags(floored), BELOW_RESOLUTION),
        (flags(unexplained & ~weak & ~floored & (spread > _ROUGH_SPREAD * mse)), ROUGH),
        (flags(noisy & (mse > 4 * noise_var)), HARMFUL),
    )
    return Risk(
        mse=mse,
        bound=bound,
        psnr=20 * math.log10(reporting.peak) - 10 * mse.clamp(min=tiny(mse)).log10(),
        noise_var=noise_var,
        rho=1 + (bound - mse) / (2 * optimism.maximum(1e-4 * unit)),
        confidence=reporting.confidence,
        denoised=response.fit.to(reporting.dtype),
        error_map=error_map(response, local_risk, mse).expand_as(y),
        item_warnings=join_notes(noise.notes, notes),
    )
