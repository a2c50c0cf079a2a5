"""A bound whose coverage is proved: split conformal prediction on a profile's pairs.

A picture's score is its true MSE over ``U = mse + standard_error``. Take the scores of ``n`` scenes
that shaped nothing else in the profile. For a new picture that is exchangeable with them, ``U``
times the ``ceil((n + 1) p)``-th smallest score is at least the true MSE with probability ``p`` or
more (Papadopoulos et al., 2002; Lei et al., 2018). That holds only for the model and the procedure
that made the scores, so both are checked.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.call import Model
from wildtorch.blackbox.physics import physics_of
from wildtorch.blackbox.signature import has_signature
from wildtorch.findings import Finding
from wildtorch.noise.profile import scores_needed
from wildtorch.results import Risk
from wildtorch.risk.problem import Options
from wildtorch.risk.uncertainty import as_rho
from wildtorch.transfer import sent

AS_IT_IS = "as it is"  # the rule of a model without gamma
_MISFITS = (Finding.OTHER_CHANNELS.code, Finding.OTHER_LEVEL.code, Finding.SHARED_DETAIL.code)


def factor(scores: Sequence[float], confidence: float) -> float:
    """Return the ``ceil((n + 1) confidence)``-th smallest of enough scores."""
    return sorted(scores)[math.ceil(round((len(scores) + 1) * confidence, 9)) - 1]


def scale_of(risk: Risk) -> Tensor:
    """Return ``U``, (B,), which does not depend on the confidence."""
    return risk.mse + risk.standard_error


def procedure(rule: str, options: Options) -> str:
    """Name how an output is made: by a `rule` for gamma, on data as given or scaled from a file."""
    return rule if options.unit is None else f"{rule}, from a file"


def _is_as_calibrated(model: Model, y: Tensor, options: Options) -> bool:
    """Tell that no option changes the estimate. A file's mask follows from the file itself."""
    given: list[object] = [options.sigma, options.correlated, options.pilot, options.draws]
    given += [options.twin, options.frames, options.repeats, physics_of(model, options.physics)]
    given += [options.mask] if options.unit is None else []
    return y.ndim == 4 and options.step == constants.STEP and all(x is None for x in given)


def with_guarantee(risk: Risk, model: Model, y: Tensor, options: Options, rule: str | None) -> Risk:
    """Give a risk the conformal bound, if its profile has one for this model and `rule`."""
    if options.profile is None or rule is None or not _is_as_calibrated(model, y, options):
        return risk
    scores = options.profile.scores.get(procedure(rule, options), ())
    if len(scores) < scores_needed(options.confidence):
        return risk
    if not has_signature(model, y, options.profile.signatures):
        return risk
    bound = (factor(scores, options.confidence) * scale_of(risk)).maximum(risk.mse)
    fits = [all(notice.code not in _MISFITS for notice in own) for own in risk.item_warnings]
    rho = as_rho(bound - risk.mse, risk.optimism, risk.noise_var)
    return replace(risk, bound=bound, rho=rho, guaranteed=sent(fits, y.device))
