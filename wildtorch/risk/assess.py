"""From a model's response to its risk: the estimate, the bound and the warnings."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from wildtorch import calibration
from wildtorch.findings import Finding, Findings, joined, notices_of
from wildtorch.risk.error_map import error_map
from wildtorch.risk.mse import Forms, least_possible
from wildtorch.risk.options import Options
from wildtorch.risk.problem import Problem
from wildtorch.risk.risk import Risk
from wildtorch.risk.spread import quantile, spread_of
from wildtorch.risk.step import Response
from wildtorch.tensors import between, mean, tiny

_FEW_ENTRIES = 64 * 64
_WEAK_DOUBT = (0.15, 0.45)  # of the noise's energy, if it is independent and if correlated
_LONG_STEP = 0.5  # of the noise's standard deviation
_OFF_GRID = 0.1  # of the MSE
_IMPOSSIBLE = 3  # standard errors below zero
_HARMFUL = 4  # times the noise's energy


def _findings(
    response: Response, problem: Problem, raw: Tensor, mse: Tensor, spread: Tensor
) -> Findings:
    """Find what may put the estimate off. Where it is rough, name the one most likely cause."""
    noise = problem.noise
    noisy = noise.mean_square > 0
    few = noisy & (noise.share * (problem.y.numel() // len(problem.y)) < _FEW_ENTRIES)
    rough = noisy & ~few & (spread > between(calibration.WARNING_SPREAD, noise.correlation) * mse)
    weak = (
        noisy & ~few & (noise.doubt > between(_WEAK_DOUBT, noise.correlation) * noise.mean_square)
    )
    weak = weak & (noise.samples is None)
    floored = noisy & ((raw < 0.5 * mse) | (~weak & (spread > mse)))
    correlated = noise.correlation > 0.5
    found = {
        Finding.NO_NOISE: ~noisy,
        **{finding: holds & noisy for finding, holds in noise.findings.items()},
        Finding.HEAVY_TAILS: noise.outlying * noise.mean_square > 0.5 * mse,
        Finding.FEW_PIXELS: few,
        Finding.WEAK_NOISE: rough & weak,
        Finding.CORRELATED: rough & ~weak & correlated,
        Finding.ROUGH: rough & ~weak & ~correlated & ~floored,
        Finding.BELOW_RESOLUTION: floored,
        Finding.COARSE_MODEL: response.is_coarse(problem, _LONG_STEP),
        Finding.HARMFUL: noisy & (mse > _HARMFUL * noise.mean_square),
    }
    if noise.leftover is not None:
        found[Finding.SUB_PIXEL] = noisy & (noise.leftover > _OFF_GRID * mse.maximum(spread))
    if noise.centre is not None:
        found[Finding.USES_TWIN] = noisy & (raw < -_IMPOSSIBLE * spread)
    return found


def figures(
    response: Response, problem: Problem, options: Options, y: Tensor
) -> tuple[Risk, Callable[[], Findings]]:
    """Return the `Risk` of the user's `y` without its warnings, and a function that finds those.

    Means are over the entries that count. Nothing is read from the device.
    """
    noise, optimism = problem.noise, mean(response.optimism)
    forms = Forms.of(response.fit, response.optimism, problem)
    raw, share = mean(forms.local), noise.share
    mse = raw.maximum(least_possible(optimism, mean(response.passed), mean(noise.variance)))
    spread = spread_of(response, problem, forms, mse).total
    bound = mse + quantile(options.confidence) * spread
    least_optimism = (1e-4 * noise.mean_square).clamp(min=tiny(mse))
    risk = Risk(
        mse=mse / share,
        bound=bound / share,
        psnr=20 * math.log10(options.peak) - 10 * (mse / share).clamp(min=tiny(mse)).log10(),
        noise_var=noise.mean_square / share,
        rho=1 + (bound - mse) / (2 * optimism.maximum(least_optimism)),
        confidence=options.confidence,
        denoised=problem.restored(response.fit, y),
        error_map=error_map(forms, response.optimism, noise, mse).expand_as(problem.y),
        item_warnings=problem.notices or ((),) * len(y),
        drift=problem.drift,
    )
    return risk, partial(_findings, response, problem, raw, mse, spread)


def assess(response: Response, problem: Problem, options: Options, y: Tensor) -> Risk:
    """Turn a response into the whole `Risk`."""
    risk, findings = figures(response, problem, options, y)
    return replace(risk, item_warnings=joined(notices_of(findings()), risk.item_warnings))
