"""The noise of pictures in which a survey has found something.

Pixels that are set aside are filled for the reading, and then given no noise. A mosaic or unequal
channels are read part by part.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wildtorch.findings import Finding, Findings
from wildtorch.noise.description import MAPS, Noise
from wildtorch.survey.layout import Layout, Part
from wildtorch.survey.survey import Survey, union
from wildtorch.tensors import mean, tiny
from wildtorch.transfer import sent, take

View = Callable[[Tensor], Tensor]  # takes the same pixels from anything like the data
Reader = Callable[[View, Sequence[int]], Noise]  # reads a view, whose rows are the items listed

_FINDINGS = {Layout.MOSAIC: Finding.MOSAIC, Layout.CHANNELS: Finding.UNEQUAL_CHANNELS}


def _joined(noises: list[Noise], parts: list[Part], like: Tensor, layout: Layout) -> Noise:
    """Put the noise of one picture together from that of its parts."""
    energies = torch.cat([noise.mean_square for noise in noises])
    shares = energies / energies.sum().clamp(min=tiny(like))
    changed: dict[str, Any] = {}
    for name, first in vars(noises[0]).items():
        if not isinstance(first, Tensor):
            continue
        values = [getattr(noise, name) for noise in noises]
        if name in MAPS:
            whole = torch.empty_like(like)
            for part, value in zip(parts, values, strict=True):
                whole[:, *part] = value
            changed[name] = whole.mean(1, True) if name in ("energy", "pilot_error") else whole
        elif name in ("mean_square", "doubt"):
            changed[name] = sum(values) / len(values)
        else:
            changed[name] = sum(s * value for s, value in zip(shares, values, strict=True))
    if (spectrum := changed.get("spectrum")) is not None:
        # The planes of a mosaic are interleaved, so their spectra are not the picture's.
        spectrum = torch.ones_like(spectrum) if layout is Layout.MOSAIC else spectrum
        changed["spectrum"] = spectrum.expand(-1, like.shape[1], -1, -1)
    findings = {key: found.any(0, True) for key, found in Noise.cat(noises).findings.items()}
    findings[_FINDINGS[layout]] = torch.ones(1, dtype=torch.bool, device=like.device)
    return replace(noises[0], findings=findings, **changed)


def _by_parts(y: Tensor, item: int, layout: Layout, filled: View, read: Reader) -> Noise:
    def view(part: Part) -> View:
        return lambda x: take(filled(x), [item])[:, *part].contiguous()

    parts = layout.parts(y.shape[1])
    noises = [read(view(part), [item]) for part in parts]
    return noises[0] if layout is Layout.JOINT else _joined(noises, parts, take(y, [item]), layout)


def _silenced(noise: Noise, aside: Tensor, y: Tensor) -> Noise:
    """Give the pixels `aside` no noise, so that their truth is `y`."""
    quiet = noise.mapped(lambda x: x.masked_fill(aside, 0), lambda x: x)
    kept = mean(quiet.variance) / mean(noise.variance).clamp(min=tiny(y))
    return replace(
        quiet,
        mean_square=kept * noise.mean_square,
        doubt=kept.sqrt() * noise.doubt,
        pilot=None if noise.pilot is None else y.where(aside, noise.pilot),
    )


def findings_of(found: Survey, y: Tensor) -> Findings:
    """Tell what a survey has found."""
    findings = {
        finding: sent([own is layout for own in found.layouts], y.device)
        for layout, finding in _FINDINGS.items()
        if layout in found.layouts
    }
    if found.extreme is not None:
        findings[Finding.EXTREME_PIXELS] = found.extreme.flatten(1).any(1)
    return findings


def noise_around(found: Survey, y: Tensor, read: Reader) -> Noise:
    """Describe the noise of a batch that was surveyed. `y` is the batch as the model gets it."""
    filled: View = found.aside or (lambda x: x)
    if found.layouts:
        layouts = enumerate(found.layouts)
        noise = Noise.cat([_by_parts(y, item, layout, filled, read) for item, layout in layouts])
    else:
        noise = read(filled, range(len(y)))
    if found.aside is None:
        return noise
    noise = _silenced(noise, found.aside.where, y)
    left_out = union(found.masked, found.extreme)
    findings = {**noise.findings, **findings_of(found, y)}
    return replace(noise, findings=findings, counted=None if left_out is None else ~left_out)
