"""The one place that chooses an estimator.

The source of the noise estimate decides between SURE and paired frames. The wild bound is built on
either, when a user asks for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from wildtorch import constants
from wildtorch.blackbox.box import BlackBox
from wildtorch.checks import check_like, check_sigma
from wildtorch.noise.description import Noise
from wildtorch.noise.frames import MeanNoise, TwinNoise, frame_noise
from wildtorch.noise.network import ImageNoise, blind_noise
from wildtorch.noise.sources import Extract, estimate_noise, noise_around
from wildtorch.preprocess.anomalies import union
from wildtorch.risk.estimator import Estimate, Estimator, Pointwise
from wildtorch.risk.paired import AveragedFrames, PairedFrames
from wildtorch.risk.probe import Probe, default_draws
from wildtorch.risk.problem import Problem, Repeats
from wildtorch.risk.sampling import sampled_if_large
from wildtorch.risk.sure import Sure, SureWithPilot
from wildtorch.risk.wild_bound import WildBound, WithWildBound
from wildtorch.transfer import take
from wildtorch.wild.signs import draw_key

_ESTIMATORS: dict[type[Noise], Callable[[Probe, Any], Pointwise]] = {
    Noise: Sure,
    ImageNoise: SureWithPilot,
    TwinNoise: PairedFrames,
    MeanNoise: AveragedFrames,
}


def estimator_of(probe: Probe, noise: Noise) -> Pointwise:
    """Return the estimator that suits a noise estimate."""
    return _ESTIMATORS[type(noise)](probe, noise)


def _from_frames(problem: Problem, repeats: Repeats, probe: Probe) -> Pointwise:
    """Further frames show the noise, whatever anomalies there are."""
    anomalies, y = problem.anomalies, problem.y
    noise = frame_noise(y, repeats, union(anomalies.masked, anomalies.extreme))
    noise = replace(noise, findings={**noise.findings, **anomalies.findings(y.device)})
    draws = problem.options.draws or noise.samples.shape[1] // y.shape[1]
    return estimator_of(replace(probe, draws=draws), noise)


def _from_one_frame(problem: Problem, probe: Probe, control_variate: bool) -> Pointwise:
    options, data, anomalies = problem.options, problem.data, problem.anomalies
    sigma = None if options.sigma is None else check_sigma(options.sigma, data)
    pilot = None if options.pilot is None else check_like(options.pilot, data, "pilot")

    def of_extract(extract: Extract, items: Sequence[int]) -> Pointwise:
        part = extract(data)
        noise = estimate_noise(
            part,
            sigma=None if sigma is None else extract(sigma),
            pilot=None if pilot is None else extract(pilot),
            correlated=options.correlated,
            physics=problem.operator,
            networks=partial(blind_noise, copies=anomalies.copies),
        )
        keys = probe.keys if len(probe.keys) == 1 else take(probe.keys, items)
        estimator = estimator_of(replace(probe, y=part, items=items, keys=keys, hidden=None), noise)
        return estimator.with_control_variate() if control_variate else estimator

    if anomalies.ignored is None and not anomalies.layouts:
        return of_extract(lambda x: x, probe.items)
    noise = noise_around(anomalies, problem.y, lambda *extract: of_extract(*extract).noise)
    return estimator_of(probe, noise)


def pointwise_estimator(
    problem: Problem, *, keys: Tensor | None = None, control_variate: bool = True
) -> Pointwise:
    """Estimate the noise, and fix the signs by `keys` or else by the options' generator.

    A caller that does not use the map of the noise energy needs no `control_variate`.
    """
    options, y = problem.options, problem.y
    keys = draw_key(options.generator, y.device) if keys is None else keys
    draws = options.draws or default_draws(y)
    probe = Probe(y, range(len(y)), keys, draws, options.step, problem.hidden)
    if problem.repeats is not None:
        return _from_frames(problem, problem.repeats, probe)
    return _from_one_frame(problem, probe, control_variate)


def wild_bound(
    problem: Problem, reference: Pointwise, rho: float, best: Callable[[], Estimate]
) -> WildBound:
    """Take the residual of the user's pilot, or the reference's own, or that of the `best` fit.

    The last is for data that are no images. No single gamma makes a good pilot under uneven noise:
    it leaves detail in the residual where the noise is weak, and noise in the pilot where strong.
    """
    if (pilot := problem.options.pilot) is not None:
        return WildBound(reference, problem.y - pilot.detach().to(problem.y), rho, checked=False)
    if (residual := reference.residual(pictorial=problem.operator is None)) is None:
        estimate = best()
        reference, residual = estimate.estimator, problem.y - estimate.measurement.fit
    return WildBound(reference, residual, rho, checked=True)


def search_estimator(
    problem: Problem,
    pointwise: Pointwise,
    box: BlackBox,
    search: Callable[[Estimator], Estimate],
    *,
    by_bound: bool,
    rho: float | None,
    few_candidates: bool,
) -> Estimator:
    """Choose what ranks the settings; with `rho` the winner gets the wild bound at that scale."""

    def by_estimate() -> Estimator:
        return sampled_if_large(pointwise, box, few_candidates=few_candidates)

    if by_bound:
        wild = wild_bound(problem, pointwise, rho or constants.RHO, lambda: search(by_estimate()))
        return wild if rho is None else WithWildBound(wild, lambda _: wild)
    if rho is None:
        return by_estimate()
    return WithWildBound(
        by_estimate(), lambda found: wild_bound(problem, found.estimator, rho, lambda: found)
    )
