"""How wrong is an output that some other program made, and which of several is best?"""

from collections.abc import Mapping
from dataclasses import replace
from typing import overload

import torch
from torch import Tensor

from wildtorch.checks import check_batch, check_like, split_masked
from wildtorch.findings import Finding, joined, notices_of
from wildtorch.precision import measuring
from wildtorch.risk.assess import figures
from wildtorch.risk.blocks import block_error
from wildtorch.risk.mse import raw_estimate
from wildtorch.risk.options import Options
from wildtorch.risk.pose import pose
from wildtorch.risk.problem import Problem
from wildtorch.risk.risk import Risk
from wildtorch.risk.step import Response
from wildtorch.selection.compare import Comparison, naming
from wildtorch.tensors import mean

_SURE = 2.0  # standard errors
_GOOD = 0.5  # of the noise's energy


def _scored(denoised: Tensor, y: Tensor, problem: Problem, options: Options) -> tuple[Risk, Tensor]:
    """Return an output's risk, and its estimate before any floor."""
    fit = check_batch(denoised, "denoised")
    fit = split_masked(fit, options.mask)[0] if fit.shape == y.shape else fit
    response = Response.by_twin(check_like(fit, problem.y, "denoised"), problem)
    risk, findings = figures(response, problem, options, y)
    found, raw = dict(findings()), raw_estimate(response, problem)
    # A good output made from y alone follows its noise more than the twin's.
    follows = mean(response.optimism) > _SURE * block_error(response.optimism)
    good = raw < _GOOD * problem.noise.mean_square
    found[Finding.USES_TWIN] = found[Finding.USES_TWIN] | (good & ~follows)
    notices = joined(notices_of(found), risk.item_warnings)
    return replace(risk, denoised=denoised.detach(), item_warnings=notices), raw


@overload
def score(
    denoised: Tensor,
    y: Tensor,
    *,
    twin: Tensor,
    confidence: float = ...,
    peak: float = ...,
    mask: Tensor | None = ...,
) -> Risk: ...
@overload
def score(
    denoised: Mapping[str, Tensor],
    y: Tensor,
    *,
    twin: Tensor,
    confidence: float = ...,
    peak: float = ...,
    mask: Tensor | None = ...,
) -> Comparison: ...
@measuring
def score(
    denoised: Tensor | Mapping[str, Tensor],
    y: Tensor,
    *,
    twin: Tensor,
    confidence: float = 0.95,
    peak: float = 1.0,
    mask: Tensor | None = None,
) -> Risk | Comparison:
    """Judge an output made from `y` by any program, with a second frame and no model.

    The output must not have seen the twin. One made from both frames scores far too well, and
    gets the warning ``uses_twin`` where the figures show it.

    Parameters
    ----------
    denoised
        The output, like `y` and in its units; or ``{name: output}``, to rank several.
    y, twin
        The noisy frame that it was made from, and another of the same scene.
    confidence, peak, mask
        As in `estimate`.

    Returns
    -------
    The `Risk` of one output, or the `Comparison` of several.

    Examples
    --------
    >>> import wildtorch as wt
    >>> clean, seed = torch.linspace(0, 1, 128).expand(1, 1, 128, 128), torch.Generator()
    >>> y, twin = (wt.simulate.correlated(clean, 0.1, generator=seed) for _ in range(2))
    >>> round(wt.score(y, y, twin=twin).psnr.item())
    20
    >>> wt.score({"none": y, "tv": wt.denoisers.tv(y, 0.2)}, y, twin=twin).best
    ['tv']
    """
    options = Options.among(locals())
    if twin is None:
        raise ValueError("score needs twin=, a second frame; with a model at hand, use estimate")
    problem = pose(y, options, None, keys=torch.zeros(1, dtype=torch.long))
    if not isinstance(denoised, Mapping):
        return _scored(denoised, y, problem, options)[0]
    if not denoised:
        raise ValueError("denoised is empty; give at least one {name: output}")
    names, risks, raws = list(denoised), {}, []
    for name in names:
        with naming(name):
            risks[name], raw = _scored(denoised[name], y, problem, options)
        raws.append(raw)
    return Comparison([names[i] for i in torch.stack(raws).argmin(0).tolist()], risks)
