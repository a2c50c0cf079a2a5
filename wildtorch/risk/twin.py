"""A user's twin as a source of the noise."""

from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.probe import probed
from wildtorch.checks import check_batch, check_data
from wildtorch.frames.align import Aligned, align
from wildtorch.frames.average import Scatter
from wildtorch.noise.description import Noise
from wildtorch.noise.pictures import is_image
from wildtorch.noise.repeated import mean_noise, twin_noise
from wildtorch.survey.extreme import extreme_pixels
from wildtorch.survey.survey import union

Twin = Tensor | Aligned | Scatter  # the commands align their frames themselves


def check_twin(twin: Tensor, y: Tensor, **others: object) -> Tensor:
    """Refuse a twin that is not like `y`, and `others` that would describe the noise too."""
    twin = check_batch(twin, "twin")
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(f"twin= shows the noise itself, so it does not combine with {given[0]}=")
    if twin.shape != y.shape:
        raise ValueError(
            f"twin has shape {tuple(twin.shape)}, but y has {tuple(y.shape)}; a twin is a second "
            "frame of the same size and channels"
        )
    if twin.device != y.device:
        raise ValueError(f"twin is on {twin.device}, but y is on {y.device}; move it with .to")
    return twin.to(y.dtype)


def matched(
    twin: Twin, y: Tensor, masked: Tensor | None, physics: Any, **others: object
) -> Aligned | Scatter:
    """Check and align a twin. A mask holds for the same places in both frames."""
    if not isinstance(twin, Aligned | Scatter):
        twin = check_twin(twin, y, **others)
        twin = check_data(twin if masked is None else twin.masked_fill(masked, 0), "twin")
        return align(y, twin, (masked, masked), pictorial=physics is None)
    return twin


def repeated_noise(y: Tensor, twin: Aligned | Scatter, aside: Tensor | None, physics: Any) -> Noise:
    """Describe the noise of `y`, leaving out what is `aside`."""
    if isinstance(twin, Aligned) and physics is None and y.ndim == 4 and is_image(y):
        aside = union(aside, extreme_pixels(twin.frame, twin.frame))
    counted = twin.valid if aside is None else twin.valid & ~aside
    if isinstance(twin, Scatter):
        return mean_noise(y, twin, counted)
    observed = probed(physics, y).observed
    if observed is None:
        return twin_noise(y, twin.frame, counted, twin.leftover)
    # Entries that are not measured hold no signal, so all of them is noise, and is known.
    return twin_noise(y, torch.where(observed, twin.frame, 0.0), counted, twin.leftover)
