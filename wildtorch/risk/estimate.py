"""How wrong is this output?"""

from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.box import NOT_FINITE, black_box
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import Sigma, finite
from wildtorch.precision import measuring
from wildtorch.risk.assess import assess
from wildtorch.risk.leverage import corrected
from wildtorch.risk.options import STEP, Options
from wildtorch.risk.pose import pose
from wildtorch.risk.problem import Problem
from wildtorch.risk.risk import Risk
from wildtorch.risk.step import Response, respond


def measure(model: Model, y: Tensor, problem: Problem, options: Options) -> Response:
    """Take the wild step through a model without settings, and refuse NaN."""

    def work() -> tuple[Response, Tensor]:
        response = respond(box, problem)
        return response, ~finite(response.optimism)

    with black_box(model, y, physics=options.physics, chunk_size=options.chunk_size) as box:
        response, spoiled = box.reading(work)
    if any(spoiled):
        raise ValueError(NOT_FINITE)
    return response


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
    mask: Tensor | None = None,
    twin: Tensor | None = None,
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
        Whether the noise is correlated in space or across colours; by default it is read as a
        matter of degree.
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
    mask
        True for the pixels that count; it broadcasts to `y`. The others may hold anything, NaN
        too: the model gets a mirror image in their place, and they come back unchanged.
    twin
        A second frame of the same scene, like `y`, with noise of its own. It replaces all reading
        of the noise, and the model runs once. Images are aligned first; see `Risk.drift`.

    Notes
    -----
    ``mse = |y - f|^2 + 2 mean(v J) - |w|^2``, with the leverage ``J`` measured by a small wild
    step from `y`, and the variance map ``v`` and the noise energy ``|w|^2`` read from `y`. Under
    correlated noise it leans towards the distance from a pilot that knows its own error.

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
    options = Options.among(locals())
    problem = pose(y, options, physics_of(model, physics))
    problem, (response,) = corrected(problem, measure(model, y, problem, options))
    return assess(response, problem, options, y)
