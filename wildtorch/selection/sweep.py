"""The wild bound for every gamma, rho and draw at once."""

import warnings
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model, Setting, named
from wildtorch.checks import Numbers, Sigma, check_count, check_numbers, check_positive
from wildtorch.findings import flattened, joined, read_with
from wildtorch.precision import measuring
from wildtorch.results import Sweep
from wildtorch.risk.choice import wild_bound
from wildtorch.risk.problem import Options
from wildtorch.risk.wild_bound import score_at
from wildtorch.selection.search import Curve
from wildtorch.selection.select import tuner_for
from wildtorch.transfer import sent


def _curves(settings: list[Setting], rhos: list[float], row: list[float]) -> list[Curve]:
    """Make a curve for each scale from an item's noise energy and its `WildBound.table`."""
    noise_var, *table = row
    width, curves = len(rhos) + 1, [Curve(noise_var) for _ in rhos]
    for column, (rho, curve) in enumerate(zip(rhos, curves, strict=True)):
        found = zip(settings, table[column::width], table[width - 1 :: width], strict=True)
        for setting, bound, check in found:
            curve.add(setting, score_at(rho, bound, check))
        curve.reject_unstable()
    return curves


@measuring
def sweep(
    model: Model,
    y: Tensor,
    *,
    gammas: Numbers,
    rho: Numbers = (1.0, 1.15, 1.3),
    draws: int = 4,
    pilot: Tensor | None = None,
    sigma: Sigma = None,
    generator: torch.Generator | None = None,
    correlated: bool | None = None,
    physics: Any = None,
    chunk_size: int | None = None,
    batched_gamma: bool | None = None,
    mask: Tensor | None = None,
    twin: Tensor | None = None,
) -> Sweep:
    """Choose gamma by Wainwright's wild bound, for several scales and sign draws at once.

    With ``f = model(y, gamma)`` and ``w = signs * (y - pilot)``, the bound is
    ``|y - f|^2 - noise_var + 2 <w, model(f + rho w, gamma) - f>``. All gammas, scales and items
    share the signs, and all refits are stacked into as few calls as memory and the model allow.

    A model that is unstable on its refits can have any bound. So with the default pilot and a rho
    of 1 or more, a winner is rejected, with a warning, if the plug-in risk shows it to be twice
    as bad as another candidate, and worse than its bound.

    Parameters
    ----------
    model
        ``model(y, gamma) -> x``, as in `select`.
    y
        Noisy images (B, C, H, W), or other data (B, ...).
    gammas, rho, draws
        The strengths, the wild noise scales and the number of sign draws.
    pilot
        The fit that defines the residuals, like `y`. By default it is the blind network's for
        images, and the fit of least estimated MSE for other data.
    sigma
        The noise's standard deviation, for `noise_var`; by default that is estimated from `y`.
    generator, correlated, physics, chunk_size, batched_gamma, mask
        As in `select`.
    twin
        A second frame. The frames' difference is then the wild noise, signed in large blocks so
        that it keeps its correlation, and there is no pilot.

    Returns
    -------
    Sweep
        `bound` is (B, G, R), for G gammas and R scales, and `gamma` is (B, R).

    Warns
    -----
    UserWarning
        If a best value is at an edge, a curve is flat or the model returned NaN at some gamma.

    References
    ----------
    Wainwright, "Wild refitting for black box prediction", arXiv:2506.21460.

    Examples
    --------
    >>> import wildtorch as wt
    >>> clean = torch.linspace(0, 1, 64).expand(1, 1, 64, 64)
    >>> y = wt.simulate.gaussian(clean, 0.1, generator=torch.Generator().manual_seed(0))
    >>> w = wt.sweep(wt.denoisers.tv, y, gammas=[0.01, 0.2, 10], rho=[1.0, 1.3])
    >>> w.bound.shape, w.gamma
    (torch.Size([1, 3, 2]), tensor([[0.2000, 0.2000]]))
    """
    options = Options(
        sigma=sigma,
        generator=generator,
        correlated=correlated,
        pilot=pilot,
        physics=physics,
        draws=check_count(draws, "draws"),
        chunk_size=chunk_size,
        mask=mask,
        twin=twin,
        batched_gamma=batched_gamma,
    )
    settings: list[Setting] = [*check_numbers(gammas, "gammas")]
    rhos = check_positive(rho, "rho")
    with tuner_for(model, y, options, control_variate=False) as tuner:
        box, problem, pointwise = tuner
        wild = wild_bound(
            problem, pointwise, rhos[0], lambda: tuner.best_estimate(pointwise, settings)
        )
        each = [setting for setting in settings for _ in range(len(y))]
        scales = sent(rhos, y.device, problem.y.dtype)
        found = wild.table(box, [*range(len(y))] * len(settings), each, scales)

    noise = wild.noise
    table = found.view(len(settings), len(y), -1).transpose(0, 1) / noise.share.view(-1, 1, 1)
    noise_var = noise.mean_square / noise.share
    notices, rows = read_with({**noise.findings, **wild.findings}, noise_var, table)
    curves = [_curves(settings, rhos, row) for row in rows]
    scores = [[curve.scores for curve in own] for own in curves]
    bound = sent(scores, y.device, table.dtype).transpose(1, 2).contiguous()
    best = [[named(curve.best)["gamma"] for curve in own] for own in curves]
    notes = tuple(tuple(dict.fromkeys(n for c in own for n in c.notices())) for own in curves)
    for note in flattened(notes):
        warnings.warn(note, stacklevel=3)
    return Sweep(
        bound=bound,
        gamma=sent(best, y.device, bound.dtype),
        gammas=sent(settings, y.device, bound.dtype),
        rho=scales,
        noise_var=noise_var,
        item_warnings=joined(notices, problem.notices, notes),
    )
