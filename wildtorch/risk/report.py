"""From an estimate to the user's `Risk`: the bound, the error map and the warnings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from wildtorch.findings import Finding, joined, read_with
from wildtorch.results import Risk
from wildtorch.risk.estimator import Assessment, Estimate
from wildtorch.risk.problem import Options, Problem
from wildtorch.risk.uncertainty import as_rho, quantile
from wildtorch.tensors import mean, per_item, tiny
from wildtorch.transfer import sent


class Figures(NamedTuple):
    """Means over the entries that count, each (B,)."""

    mse: Tensor
    bound: Tensor
    psnr: Tensor
    noise_var: Tensor
    rho: Tensor
    optimism: Tensor
    standard_error: Tensor


class Report(NamedTuple):
    """A risk, and what else the same host sync told of each item."""

    risk: Risk
    scores: list[float]  # the winner's MSE before its floor, over all entries
    shares: list[float]  # of the entries that count
    worse: list[bool]  # than the input


def figures(estimate: Estimate, found: Assessment, options: Options) -> Figures:
    """Return the figures without a host sync. The bound is the MSE plus some standard errors."""
    noise, share = estimate.estimator.noise, estimate.estimator.noise.share
    margin = quantile(options.confidence) * found.standard_error
    optimism = mean(estimate.measurement.optimism)
    rho = as_rho(margin, optimism, noise.mean_square)
    bound = found.mse + margin
    if estimate.allowance is not None:
        bound = bound + estimate.allowance * found.mse
    if estimate.wild_bound is not None:
        wild, rho = estimate.wild_bound
        bound = wild.maximum(found.mse)
    mse = found.mse / share
    psnr = 20 * math.log10(options.peak) - 10 * mse.clamp(min=tiny(mse)).log10()
    noise_var, error = noise.mean_square / share, found.standard_error / share
    return Figures(mse, bound / share, psnr, noise_var, rho, optimism / share, error)


def report(estimate: Estimate, problem: Problem) -> Report:
    """Build the `Risk`, in one host sync."""
    estimator, measurement = estimate.estimator, estimate.measurement
    found = estimator.assess(measurement)
    own = figures(estimate, found, problem.options)
    profile = estimator.noise.where_counted(found.profile + tiny(found.mse) ** 0.5)
    error_map = profile.mul_(per_item(found.mse / mean(profile), profile))

    findings = dict(estimator.findings(measurement, found))
    for finding, holds in estimate.findings.items():
        findings[finding] = findings[finding] | holds if finding in findings else holds
    score = found.unfloored if estimate.score is None else estimate.score
    notices, rows = read_with(findings, score, estimator.noise.share, own.mse > own.noise_var)
    risk = Risk(
        **own._asdict(),
        confidence=problem.options.confidence,
        denoised=problem.restored(measurement.fit),
        error_map=error_map.expand_as(problem.y),
        item_warnings=joined(notices, problem.notices),
        drift=problem.drift,
        guaranteed=torch.zeros_like(own.mse, dtype=torch.bool),
    )
    scores, shares, worse = zip(*rows, strict=True)
    return Report(risk, list(scores), list(shares), list(map(bool, worse)))


def fall_back_to_input(risk: Risk, worse: Sequence[bool], of_input: Callable[[], Risk]) -> Risk:
    """Put the input in the place of each output that is `worse`; its MSE is the noise energy.

    `of_input` gives the risk of doing nothing, which supplies the bound and the warnings.
    """
    if not any(worse):
        return risk
    idle, chosen, least = of_input(), sent(worse, risk.mse.device), tiny(risk.mse)
    scale = risk.noise_var / idle.mse.clamp(min=least)
    gain = 10 * (risk.mse.clamp(min=least).log10() - risk.noise_var.clamp(min=least).log10())

    def either(new: Tensor, old: Tensor) -> Tensor:
        return new.where(per_item(chosen, old), old)

    notices = list(risk.item_warnings)
    for item, own in enumerate(risk.item_warnings):
        if worse[item] and all(notice.code != Finding.NO_NOISE.code for notice in own):
            harmful = (notice for notice in own if notice.code == Finding.HARMFUL.code)
            notices[item] = (*idle.item_warnings[item], *harmful, Finding.UNCHANGED.notice())
    return replace(
        risk,
        mse=either(risk.noise_var, risk.mse),
        bound=either((scale * idle.bound).maximum(risk.noise_var), risk.bound),
        psnr=either(risk.psnr + gain, risk.psnr),
        rho=either(idle.rho, risk.rho),
        optimism=either(idle.optimism, risk.optimism),
        standard_error=either(scale * idle.standard_error, risk.standard_error),
        denoised=either(idle.denoised, risk.denoised),
        error_map=either(idle.error_map * per_item(scale, risk.error_map), risk.error_map),
        item_warnings=tuple(notices),
        guaranteed=risk.guaranteed & ~chosen,
    )
