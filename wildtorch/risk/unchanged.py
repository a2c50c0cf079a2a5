"""Doing nothing, as a candidate."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from wildtorch.findings import Finding
from wildtorch.risk.risk import Risk
from wildtorch.tensors import per_item, tiny
from wildtorch.transfer import flags, sent


def unless_worse(risk: Risk, idle: Callable[[], Risk]) -> Risk:
    """Put the input in the place of each output that is estimated to be worse than it.

    `idle` gives the risk of doing nothing, whose MSE is the noise's energy.
    """
    chosen = flags(risk.mse > risk.noise_var)
    return replaced(risk, idle(), chosen) if any(chosen) else risk


def replaced(risk: Risk, nothing: Risk, chosen: Sequence[bool]) -> Risk:
    """Do so for the `chosen` items."""
    worse, least = sent(chosen, risk.mse.device), tiny(risk.mse)
    scale = risk.noise_var / nothing.mse.clamp(min=least)
    gain = 10 * (risk.mse.clamp(min=least).log10() - risk.noise_var.clamp(min=least).log10())

    def either(new: Tensor, old: Tensor) -> Tensor:
        return new.where(per_item(worse, old), old)

    notes = list(risk.item_warnings)
    for item, own in enumerate(risk.item_warnings):
        if chosen[item] and all(note.code != Finding.NO_NOISE.code for note in own):
            harmful = (note for note in own if note.code == Finding.HARMFUL.code)
            notes[item] = (*nothing.item_warnings[item], *harmful, Finding.UNCHANGED.notice())
    return replace(
        risk,
        mse=either(risk.noise_var, risk.mse),
        bound=either((scale * nothing.bound).maximum(risk.noise_var), risk.bound),
        psnr=either(risk.psnr + gain, risk.psnr),
        rho=either(nothing.rho, risk.rho),
        denoised=either(nothing.denoised, risk.denoised),
        error_map=either(nothing.error_map * per_item(scale, risk.error_map), risk.error_map),
        item_warnings=tuple(notes),
    )
