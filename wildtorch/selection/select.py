"""Which strength should this denoiser use?"""

import warnings
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from wildtorch.blackbox.box import black_box, require_finite
from wildtorch.blackbox.call import Model, Setting, leading, named
from wildtorch.blackbox.physics import physics_of
from wildtorch.checks import Sigma, check_positive
from wildtorch.findings import Finding, flattened, joined, read_with
from wildtorch.precision import measuring
from wildtorch.risk.assess import assess, figures
from wildtorch.risk.mse import raw_estimate
from wildtorch.risk.options import STEP, Options
from wildtorch.risk.pose import pose
from wildtorch.risk.risk import Risk
from wildtorch.risk.step import Response, respond
from wildtorch.risk.unchanged import replaced
from wildtorch.selection.choose import choose
from wildtorch.selection.curves import Curve, Gammas, candidates_of
from wildtorch.selection.local import vary_gamma
from wildtorch.selection.rule import RHO, Rule
from wildtorch.selection.selection import Selection
from wildtorch.selection.ways import ways_of
from wildtorch.tensors import per_item
from wildtorch.transfer import sent

_BLEND_ALLOWANCE = 0.15  # of the MSE: the estimate takes the blending weights as fixed


def _with_fixed_rho(risk: Risk, rule: Rule, best: list[Setting], rho: float) -> Risk:
    scale = risk.mse.new_full((1,), rho)
    bound = rule.table(range(len(best)), best, scale)[:, 0] / rule.problem.noise.share
    notes = joined(risk.item_warnings, ((Finding.FIXED_RHO.notice(),),) * len(best))
    return replace(
        risk, bound=bound.maximum(risk.mse), rho=scale.repeat(len(best)), item_warnings=notes
    )


def _tried(curve: Curve, share: float, level: float | None) -> tuple[dict[str, float], ...]:
    """List the candidates; a `level` is the estimate at the best one, to which all are shifted."""
    shift = 0.0 if level is None else level - curve.scores[curve.settings.index(curve.best)]
    pairs = zip(curve.settings, curve.scores, strict=True)
    return tuple(named(setting) | {"score": (score + shift) / share} for setting, score in pairs)


def _check_options(criterion: str, rho: float | None, local: bool, physics: Any) -> None:
    if criterion not in ("estimate", "bound"):
        raise ValueError(f"criterion must be 'estimate' or 'bound', not {criterion!r}")
    if rho is not None and len(check_positive(rho, "rho")) > 1:
        raise ValueError("select takes one rho; use sweep for several")
    if local and (criterion == "bound" or rho is not None or physics is not None):
        raise ValueError("local=True does not combine with criterion='bound', rho= or physics")


@measuring
def select(
    model: Model,
    y: Tensor,
    *,
    gammas: Gammas = None,
    sigma: Sigma = None,
    criterion: Literal["estimate", "bound"] = "estimate",
    rho: float | None = None,
    local: bool = False,
    generator: torch.Generator | None = None,
    confidence: float = 0.95,
    correlated: bool | None = None,
    pilot: Tensor | None = None,
    physics: Any = None,
    peak: float = 1.0,
    draws: int | None = None,
    step: float = STEP,
    chunk_size: int | None = None,
    batched_gamma: bool | None = None,
    mask: Tensor | None = None,
    twin: Tensor | None = None,
) -> Selection:
    """Choose a denoiser's strength for each item, from the noisy data alone.

    Parameters
    ----------
    model
        ``model(y, gamma) -> x``, with gamma a Python float. With `physics` it is
        ``model(y, physics, gamma)``.
    y
        Noisy images (B, C, H, W), or other data (B, ...).
    gammas
        None searches over positive gammas of any scale. A list restricts the choice to its
        values. A dictionary of lists is a grid, passed as ``model(y, **parameters)``.
    criterion
        ``"estimate"`` minimises the estimated MSE. ``"bound"`` is the paper's rule: the least
        wild bound at `rho` (1.15 by default), with one pilot for all candidates.
    rho
        A fixed wild noise scale; the risk's bound is then the paper's at that scale.
    local
        Let gamma vary over each image, where that clearly lowers the estimate.
    pilot
        As in `estimate`. It is also the pilot of the paper's rule; see `sweep`.
    batched_gamma
        Whether the model takes a tensor of one gamma per item. Known of our models and of
        deepinv's networks; a model can also declare it by an attribute of this name.
    sigma, generator, confidence, correlated, physics, peak, draws, step, chunk_size, mask, twin
        As in `estimate`.

    Warns
    -----
    UserWarning
        If the best value is at an edge, the curve is flat or some candidates failed.

    Notes
    -----
    Large images are searched on a sample of tiles, after which the model is checked to be local.
    The output always comes from the whole image. From about 1024x1024 on, its wild step is taken
    on a sample too, and the bound allows for that.

    The output is ``model(y, gamma)`` unless a warning says otherwise: extreme pixels are kept from
    the model, a mosaic goes through it as four planes, unequal channels are scaled to the same
    noise, and the search returns `y` itself where no gamma improves on it.

    Examples
    --------
    >>> import wildtorch as wt
    >>> clean = torch.linspace(0, 1, 64).expand(1, 1, 64, 64)
    >>> y = wt.simulate.gaussian(clean, 0.1, generator=torch.Generator().manual_seed(0))
    >>> s = wt.select(wt.denoisers.tv, y)
    >>> bool((s.denoised - clean).square().mean() < 0.1 * (y - clean).square().mean())
    True
    """
    options = Options.among(locals())
    operator = physics_of(model, physics)
    _check_options(criterion, rho, local, operator)
    candidates = candidates_of(gammas)
    problem = pose(y, options, operator, shielded=True)
    ways, by_bound = ways_of(problem), criterion == "bound"
    with black_box(
        model, y, physics=physics, batched_gamma=batched_gamma, chunk_size=chunk_size, ways=ways
    ) as box:
        if by_bound:
            rule = Rule.piloted(box, problem, pilot, candidates)
            problem, curves = rule.problem, rule.curves(float(rho or RHO), candidates)
            response = respond(box, problem, [curve.best for curve in curves])
            require_finite(response.optimism)
        else:
            problem, curves, response = choose(box, problem, candidates)
        level, best = raw_estimate(response, problem), [curve.best for curve in curves]
        params = {
            name: sent([named(s)[name] for s in best], y.device, problem.y.dtype)
            for name in named(best[0])
        }
        gamma = params[leading(params)]
        gamma_map = per_item(gamma, y)
        if local:
            response, gamma_map, blended = vary_gamma(
                box, problem, response, gamma.tolist(), candidates
            )
        risk, findings = figures(response, problem, options, y)
        if local:
            allowance = _BLEND_ALLOWANCE * risk.mse * gamma.new_tensor(blended)
            risk = replace(risk, bound=risk.bound + allowance)
        if rho is not None:
            rule = rule if by_bound else Rule.piloted(box, problem, pilot, None, response.fit)
            risk = _with_fixed_rho(risk, rule, best, float(rho))
        found = {**findings(), **(rule.findings if by_bound or rho is not None else {})}
        notices, rows = read_with(found, problem.noise.share, level, risk.mse > risk.noise_var)
        shares, levels, worse = zip(*rows, strict=True)
        risk = replace(risk, item_warnings=joined(notices, risk.item_warnings))
        free = candidates is None and not by_bound and rho is None and operator is None
        if free and any(worse):
            nothing = assess(Response.of_nothing(problem), problem, options, y)
            risk = replaced(risk, nothing, list(map(bool, worse)))
        reconstruction = risk.denoised if operator is None else box.reconstruct(problem.y, best)

    notes = tuple(curve.notices() for curve in curves)
    for note in flattened(notes):
        warnings.warn(note, stacklevel=3)
    return Selection(
        gamma=gamma,
        params=params,
        risk=replace(risk, item_warnings=joined(risk.item_warnings, notes)),
        gamma_map=gamma_map.expand_as(y),
        reconstruction=reconstruction,
        tried=tuple(map(_tried, curves, shares, [None] * len(y) if by_bound else levels)),
    )
