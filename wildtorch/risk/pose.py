"""From a user's data and options to the `Problem` that all candidates share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from wildtorch.checks import check_channels_first, check_data, check_like, check_sigma, split_masked
from wildtorch.noise.blind import blind_noise
from wildtorch.noise.pictures import is_image
from wildtorch.noise.sources import describe_noise
from wildtorch.noise.surveyed import View, findings_of, noise_around
from wildtorch.risk.anchor import anchored
from wildtorch.risk.options import Options
from wildtorch.risk.problem import Problem, draws_for
from wildtorch.risk.twin import matched, repeated_noise
from wildtorch.survey.survey import Survey, survey, union
from wildtorch.transfer import take
from wildtorch.wild.signs import draw_key


def _surveyed(data: Tensor, masked: Tensor | None, options: Options, physics: Any) -> Survey:
    """Survey what can be surveyed, and refuse NaN; the survey's own read tells of that."""
    if physics is not None and masked is not None:
        raise ValueError("mask= does not combine with physics; put the mask into the operator")
    told_all = options.sigma is not None and options.correlated is False
    skipped = physics is not None or told_all or data.ndim != 4 or not is_image(data)
    found = Survey(masked) if skipped else survey(data, masked)
    if not found.finite:
        check_data(data)
    return found


def _repeated(
    data: Tensor, found: Survey, options: Options, physics: Any, keys: Tensor, shielded: bool
) -> Problem:
    """Pose the problem with further frames, which show the noise whatever the survey found."""
    assert options.twin is not None
    given = {"sigma": options.sigma, "pilot": options.pilot}
    twin = matched(options.twin, data, found.masked, physics, **given)
    hidden = found.hidden(extreme=shielded)
    shown = data if hidden is None else hidden(data)
    noise = repeated_noise(shown, twin, union(found.masked, found.extreme), physics)
    noise = replace(noise, findings={**noise.findings, **findings_of(found, data)})
    assert noise.samples is not None
    draws = draws_for(data, options.draws or noise.samples.shape[1] // data.shape[1])
    items, told = range(len(data)), (twin.drift, twin.notices)
    return Problem(shown, noise, keys, draws, items, options.step, hidden, found.layouts, *told)


def pose(
    y: Tensor,
    options: Options,
    physics: Any,
    *,
    shielded: bool = False,
    anchoring: bool = True,
    keys: Tensor | None = None,
) -> Problem:
    """Check the data, describe their noise and fix the signs.

    The model never sees masked pixels, nor extreme ones if it is to be `shielded`. A rule that
    does not use the map of the energy needs no `anchoring`.
    """
    data, masked = split_masked(y, options.mask)
    draws, found = draws_for(data, options.draws), _surveyed(data, masked, options, physics)
    if physics is None:
        check_channels_first(data)
    keys = draw_key(options.generator, data.device) if keys is None else keys
    if options.twin is not None:
        return _repeated(data, found, options, physics, keys, shielded)
    sigma = None if options.sigma is None else check_sigma(options.sigma, data)
    pilot = None if options.pilot is None else check_like(options.pilot, data, "pilot")

    def posed(view: View, items: Sequence[int]) -> Problem:
        part = view(data)
        noise = describe_noise(
            part,
            sigma=None if sigma is None else view(sigma),
            pilot=None if pilot is None else view(pilot),
            correlated=options.correlated,
            physics=physics,
            reader=partial(blind_noise, copies=found.copies),
        )
        own = keys if len(keys) == 1 else take(keys, items)
        problem = Problem(part, noise, own, draws, items, options.step)
        return anchored(problem, options.correlated) if anchoring else problem

    if found.aside is None and not found.layouts:
        return posed(lambda x: x, range(len(y)))
    hidden = found.hidden(extreme=shielded)
    shown = data if hidden is None else hidden(data)
    noise = noise_around(found, shown, lambda view, items: posed(view, items).noise)
    return Problem(shown, noise, keys, draws, range(len(y)), options.step, hidden, found.layouts)
