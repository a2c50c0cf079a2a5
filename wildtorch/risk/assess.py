"""From a model's response to its risk: the estimate, the bound and the warnings."""

import math

import torch
from torch import Tensor

from wildtorch import calibration
from wildtorch.findings import Finding, Findings, notices_of
from wildtorch.risk.error_map import error_map
from wildtorch.risk.mse import least_possible, raw_estimate
from wildtorch.risk.options import Options
from wildtorch.risk.problem import Problem
from wildtorch.risk.risk import Risk
from wildtorch.risk.spread import quantile, spread_of
from wildtorch.risk.step import Response
from wildtorch.tensors import between, mean, tiny

_FEW_ENTRIES = 64 * 64
_WEAK_DOUBT = (0.15, 0.45)  # of the noise's energy, if it is independent and if correlated
_HARMFUL = 4  # times the noise's energy


def _findings(problem: Problem, raw: Tensor, mse: Tensor, spread: Tensor) -> Findings:
    """Find what may put the estimate off. Where it is rough, name the one most likely cause."""
    noise = problem.noise
    noisy = noise.mean_square > 0
    few = noisy & (problem.y.numel() // len(problem.y) < _FEW_ENTRIES)
    rough = noisy & ~few & (spread > calibration.WARNING_SPREAD * mse)
    weak = (
        noisy & ~few & (noise.doubt > between(_WEAK_DOUBT, noise.correlation) * noise.mean_square)
    )
    floored = noisy & ((raw < 0.5 * mse) | (~weak & (spread > mse)))
    correlated = noise.correlation > 0.5
    return {
        Finding.NO_NOISE: ~noisy,
        **noise.findings,
        Finding.HEAVY_TAILS: noise.outlying * noise.mean_square > 0.5 * mse,
        Finding.FEW_PIXELS: few,
        Finding.WEAK_NOISE: rough & weak,
        Finding.CORRELATED: rough & ~weak & correlated,
        Finding.ROUGH: rough & ~weak & ~correlated & ~floored,
        Finding.BELOW_RESOLUTION: floored,
        Finding.HARMFUL: noisy & (mse > _HARMFUL * noise.mean_square),
    }


def assess(response: Response, problem: Problem, options: Options, dtype: torch.dtype) -> Risk:
    """Turn a response into a `Risk`, whose output has the type `dtype`."""
    noise, optimism = problem.noise, mean(response.optimism)
    raw = raw_estimate(response, problem)
    mse = raw.maximum(least_possible(optimism, mean(response.passed), mean(noise.variance)))
    spread = spread_of(response, problem, raw, mse).total
    bound = mse + quantile(options.confidence) * spread
    least_optimism = (1e-4 * noise.mean_square).clamp(min=tiny(mse))
    return Risk(
        mse=mse,
        bound=bound,
        psnr=20 * math.log10(options.peak) - 10 * mse.clamp(min=tiny(mse)).log10(),
        noise_var=noise.mean_square,
        rho=1 + (bound - mse) / (2 * optimism.maximum(least_optimism)),
        confidence=options.confidence,
        denoised=response.fit.to(dtype),
        error_map=error_map(response, problem, mse).expand_as(problem.y),
        item_warnings=notices_of(_findings(problem, raw, mse, spread)),
    )
