"""How wrong is this output?"""

from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.box import BlackBox, black_box, require_finite
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import measuring
from wildtorch.blackbox.physics import observed, physics_of
from wildtorch.checks import Sigma, check_confidence, check_data, check_positive
from wildtorch.noise.blind import describe_noise
from wildtorch.risk.leverage import corrected
from wildtorch.risk.result import Reporting, Risk, assess
from wildtorch.risk.step import STEP, Problem, Response, default_draws, respond
from wildtorch.wild.signs import draw_key


def pose(
    y: Tensor,
    *,
    sigma: Sigma,
    pilot: Tensor | None,
    correlated: bool | None,
    draws: int | None,
    physics: Any,
    generator: torch.Generator | None,
    step: float = STEP,
) -> Problem:
    """Check the data, describe their noise and fix the signs."""
    data = check_data(y)
    draws, key = default_draws(data, draws), draw_key(generator, data.device)
    mask = observed(physics, data)
    noise = describe_noise(data, sigma=sigma, pilot=pilot, correlated=correlated, observed=mask)
    return Problem(data, noise, key, draws, range(len(data)), check_positive(step, "step")[0])


def reporting_for(y: Tensor, confidence: float, peak: float) -> Reporting:
    """Check the options that say how a risk is stated."""
    check_confidence(confidence)
    return Reporting(confidence, check_positive(peak, "peak")[0], y.dtype)


def checked_response(box: BlackBox, problem: Problem) -> Response:
    """Measure a model without settings, and refuse NaN."""
    response = respond(box, problem)
    require_finite(response.optimism)
    return response


def risk_of(box: BlackBox, problem: Problem, reporting: Reporting) -> Risk:
    """Measure and assess one model."""
    response = checked_response(box, problem)
    if better := corrected(problem, response):
        problem, response = better, checked_response(box, better)
    return assess(response, problem, reporting)


@measuring
def estimate(
    model: Model,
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
) -> Risk:
    """Estimate and bound the error of ``model(y)``, with no clean reference.

    Parameters
    ----------
    model
        Any callable ``model(y) -> x`` that keeps the shape. It runs in evaluation mode, twice
        for an image of 91x91 or more, and is left as it was found.
    y
        Noisy images (B, C, H, W), or other data (B, ...). Each item is its own problem.
    sigma
        The noise's standard deviation, where known: a number, (B,), or a map.
    confidence
        The share of cases that `Risk.bound` should cover.
    generator
        The source of the signs. Given one, the global random state is not touched.
    correlated
        Whether the noise is correlated in space or across colours; by default it is detected.
    pilot
        A good fit, like `y`, whose residual stands for the noise when `sigma` is not given.
    physics
        A deepinv operator. The model is then called as ``model(y, physics)``, and the risk is
        that of the prediction ``physics.A(x)``.
    peak
        The value of white, for the PSNR.
    draws
        The number of sign draws; by default 1, and more for small items.
    step
        The length of the wild step, in units of the noise. Raise it to 0.3 or so for a model
        whose output jitters, such as a whole training run.
    chunk_size
        The most rows in one call of the model; by default it follows the device and the size.

    Notes
    -----
    ``mse = |y - f|^2 + 2 mean(v J) - |w|^2``, with the leverage ``J`` measured by a small wild
    step from `y`, and the variance map ``v`` and the noise energy ``|w|^2`` read from `y`.

    References
    ----------
    Wainwright, "Wild refitting for black box prediction", arXiv:2506.21460.

    Examples
    --------
    >>> import wildtorch as wt
    >>> y = 0.1 * torch.randn(1, 1, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> round(wt.estimate(lambda y: y, y).psnr.item())  # doing nothing leaves all the noise
    20
    """
    operator = physics_of(model, physics)
    problem = pose(
        y,
        sigma=sigma,
        pilot=pilot,
        correlated=correlated,
        draws=draws,
        step=step,
        physics=operator,
        generator=generator,
    )
    reporting = reporting_for(y, confidence, peak)
    with black_box(model, y, physics=physics, chunk_size=chunk_size) as box:
        return risk_of(box, problem, reporting)
