"""What an operator's answers to two test images show of its measurements."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from wildtorch.blackbox.chunks import is_out_of_memory
from wildtorch.blackbox.traits import lineage
from wildtorch.tensors import tiny
from wildtorch.transfer import flags

_WHOLE_IMAGES = {("deepinv", name) for name in ("Denoising", "Blur", "BlurFFT")}
_SMOOTH = 0.03  # the energy of differences next to that of the values; white values have 1


class Probe(NamedTuple):
    """How an operator lays out its measurements."""

    observed: Tensor | None = None  # like y: the entries that depend on the image; None is all
    pictorial: bool = True  # neighbours are alike, as in an image and unlike in k-space


def _test_images(like: Tensor) -> tuple[Tensor, Tensor]:
    """Return an image without any pattern that could cancel, and a gentle ramp."""
    places = torch.arange(like[0].numel(), device=like.device).view(like.shape[1:])
    scrambled = ((places * 7919 % 65521) ** 2 % 65521).float() / 65521
    ramp = torch.linspace(1, 2, like.shape[-1], dtype=torch.float32, device=like.device)
    return (0.25 + scrambled).to(like).expand_as(like), ramp.to(like).expand_as(like)


def _roughness(values: Tensor, observed: Tensor) -> Tensor:
    """Compare measured neighbours along each axis, and those two apart for mosaics."""
    found = [values.new_ones(())]
    for dim in range(2 if values.ndim >= 4 else 1, values.ndim):
        for lag in (1, 2) if values.shape[dim] >= 8 else ():
            length = values.shape[dim] - lag
            a, b = (values.narrow(dim, start, length) for start in (0, lag))
            both = observed.narrow(dim, 0, length) & observed.narrow(dim, lag, length)
            energy = ((a.square() + b.square()) * both).sum()
            found.append((((a - b).square() * both).sum() + tiny(a)) / (energy + tiny(a)))
    return torch.stack(found).amin()


def _answers(physics: Any, y: Tensor) -> list[Tensor] | None:
    try:
        like = physics.A_adjoint(y) if hasattr(physics, "A_adjoint") else y
        answers = [physics.A(x.contiguous()) for x in _test_images(like)]
    except Exception as error:  # any fault of the operator shows again when the model runs
        if is_out_of_memory(error):
            raise
        return None
    fits = all(isinstance(x, Tensor) and x.shape == y.shape and not x.is_complex() for x in answers)
    return [x.detach().to(y) for x in answers] if fits else None


def probed(physics: Any, y: Tensor) -> Probe:
    """Find the layout; it takes one read from the device, unless the operator's class tells it."""
    if physics is None or lineage(physics) & _WHOLE_IMAGES:
        return Probe()
    if ("deepinv", "Inpainting") in lineage(physics):
        return Probe((physics.mask != 0).expand_as(y))
    if (answers := _answers(physics, y)) is None:
        return Probe()
    observed = answers[0] != 0
    if not hasattr(physics, "A_adjoint"):  # it need not be linear, so a zero may be by chance
        observed |= y != 0
    if torch.compiler.is_compiling():
        return Probe(observed)
    partial, rough = flags(
        torch.stack([~observed.all(), _roughness(answers[1], observed) > _SMOOTH])
    )
    return Probe(observed if partial else None, not rough)
