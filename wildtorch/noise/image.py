"""The noise of images, from the bundled noise network."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from wildtorch import bundled
from wildtorch.blackbox.chunks import fitting
from wildtorch.noise.blocks import BANDS, SIDE, Basis, from_blocks, to_blocks
from wildtorch.noise.camera import with_camera_gain
from wildtorch.noise.description import Noise
from wildtorch.noise.network import (
    NoiseNet,
    Reading,
    Summary,
    sampling_variance,
    stein_weights,
    summarise,
)
from wildtorch.results import notes_where
from wildtorch.tensors import (
    any_true,
    flags,
    full_precision,
    has_values,
    mean,
    per_item,
    take,
    tiny,
)

LEAST_SIDE = 16
_STRIP_PIXELS = 2**20
_CORRELATED_ODDS = 1.0  # log odds; a false alarm takes texture for noise, so it must be clear
_UNSURE_ODDS = -1.0
# Set on the tuning pictures of the scoreboard; a slack is a relative error of the optimism.
_SLACK_INDEPENDENT, _SLACK_TAILS, _SLACK_CORRELATED = 0.02, 0.2, 0.2

CORRELATED = (
    "the noise is correlated, so its coarse part cannot be told from the picture and is "
    "extrapolated; the estimate is rough and the bound is widened"
)
UNSURE = (
    "the noise may be correlated, but was taken as independent; if it is, the MSE is "
    "underestimated: pass correlated=True"
)
HEAVY_TAILS = (
    "the noise has very heavy tails; isolated extreme pixels were counted as noise, which is wrong "
    "if the picture itself has such points"
)


@functools.cache
def _cached_network(device: torch.device) -> NoiseNet:
    return bundled.load(NoiseNet, "noise", device)


def _strips(height: int, width: int) -> Iterator[tuple[int, int]]:
    """Cut rows into (first, count) strips of whole blocks; the last takes the ragged edge."""
    rows = max(1, _STRIP_PIXELS // (width * SIDE)) * SIDE
    starts = range(0, height - SIDE + 1, rows)
    for top in starts:
        yield top, height - top if top == starts[-1] else rows


def _either(condition: Tensor, a: Reading, b: Reading) -> Reading:
    return Reading(*(x.where(per_item(condition, x), y) for x, y in zip(a, b, strict=True)))


def _read_planes(y: Tensor, planes: int, correlated: bool | None) -> Noise:
    """Read images of 1 or 3 channels; each run of `planes` of them is one item's channels."""
    height, width = y.shape[2:]
    net = _cached_network(y.device) if has_values(y) else bundled.load(NoiseNet, "noise", y.device)
    basis = Basis(y, y.shape[1])
    low = y.amin((1, 2, 3), keepdim=True)
    span = y.amax((1, 2, 3), keepdim=True) - low

    def blocks(top: int, rows: int) -> Tensor:
        return to_blocks(((y.narrow(2, top, rows) - low) / span.clamp(min=tiny(y))).float())

    strips = list(_strips(height, width))
    parts = [summarise(blocks(*strip), basis) for strip in strips]
    odds, state = net(Summary(*(torch.cat(part, 1) for part in zip(*parts, strict=True))), basis)
    del parts
    odds = odds.view(-1, planes).mean(1, keepdim=True).expand(-1, planes).flatten()
    if correlated is not None:
        odds = torch.full_like(odds, torch.inf if correlated else -torch.inf)
    coloured = (odds > _CORRELATED_ODDS) & (span.flatten() > 0)
    reading = net.read(state, basis, correlated=False)
    if is_coloured := any_true(coloured) or not has_values(y):
        reading = _either(coloured, net.read(state, basis, correlated=True), reading)
    del state

    variance, energy = torch.empty_like(y), y.new_empty(len(y), 1, height, width)
    for top, rows in strips:
        part = blocks(top, rows)
        gain, level, pixel, expected = (
            x.narrow(1, top // SIDE, part.shape[1])
            for x in (reading.gain, reading.level, reading.pixel, reading.energy)
        )
        weights = stein_weights(part, gain, level, pixel, basis)
        variance.narrow(2, top, rows).copy_(from_blocks(weights, rows, width))
        spread = expected.view(*expected.shape, 1, 1).expand(-1, -1, -1, -1, SIDE**2)
        energy.narrow(2, top, rows).copy_(from_blocks(spread, rows, width))

    # Both have the same mean in expectation, and the energy is known much better.
    variance *= per_item(mean(energy) / mean(variance).clamp(min=tiny(y)), y)

    tails = mean(reading.pixel.select(-1, 2) * reading.energy) / mean(reading.energy)
    slack = _SLACK_INDEPENDENT + _SLACK_TAILS * tails + _SLACK_CORRELATED * coloured
    doubt = (2 * mean(reading.doubt).square() + sampling_variance(reading, basis)).sqrt()
    unit = span.square()
    noisy = span.flatten() > 0
    notes = notes_where(
        (flags(coloured), CORRELATED),
        (flags(noisy & ~coloured & (odds > _UNSURE_ODDS)), UNSURE),
        (flags(noisy & ~coloured & (tails > 0.35)), HEAVY_TAILS),
    )
    spectrum = reading.spectrum.to(y.dtype) if is_coloured else None
    return Noise(
        variance.mul_(unit),
        energy.mul_(unit),
        doubt * unit.flatten(),
        slack.to(y.dtype),
        notes,
        spectrum,
    )


def _read_grey_as_colour(y: Tensor, correlated: bool | None) -> Noise:
    """Read three equal channels, whose noise is all in the brightness."""
    grey = _read_planes(y.narrow(1, 0, 1), 1, correlated)
    brightness = y.new_ones(len(y), 1, BANDS) if grey.spectrum is None else grey.spectrum
    spectrum = torch.cat([3 * brightness, 0 * brightness, 0 * brightness], 1)
    return Noise(
        grey.variance.expand_as(y), grey.energy, grey.doubt, grey.slack, grey.notes, spectrum
    )


def _read_stack(y: Tensor, correlated: bool | None) -> Noise:
    """Read any other number of channels or slices, each as a grey image."""
    planes = y.shape[1:-2].numel()
    flat = _read_planes(y.reshape(-1, 1, *y.shape[-2:]), planes, correlated)
    notes = [flat.notes[i * planes : (i + 1) * planes] for i in range(len(y))]
    return Noise(
        flat.variance.view(y.shape),
        flat.energy.view(y.shape),
        flat.doubt.view(-1, planes).mean(1),
        flat.slack.view(-1, planes).mean(1),
        tuple(tuple(dict.fromkeys(sum(own, ()))) for own in notes),
        None if flat.spectrum is None else flat.spectrum.view(len(y), planes, BANDS),
    )


def is_image(y: Tensor) -> bool:
    """Tell whether `y` holds images or volumes large enough for the network."""
    return y.ndim >= 4 and min(y.shape[-2:]) >= LEAST_SIDE


def is_colour(y: Tensor) -> bool:
    """Tell whether the channels of `y` are taken as red, green and blue."""
    return y.ndim == 4 and y.shape[1] == 3


def image_noise(y: Tensor, correlated: bool | None) -> Noise:
    """Estimate the noise of each image; `correlated` forces the case that is else detected."""
    step = 16 * fitting(y)
    if len(y) > step:
        return Noise.cat([image_noise(part, correlated) for part in y.split(step)])
    with full_precision(y):
        if not is_colour(y):
            return _read_stack(y, correlated)
        red, green, blue = y.unbind(1)
        grey = flags(((red == green) & (green == blue)).flatten(1).all(1))
        if correlated is False or not any(grey):
            return with_camera_gain(_read_planes(y, 1, correlated))
        if all(grey):
            return _read_grey_as_colour(y, correlated)
    return Noise.cat([image_noise(take(y, [i]), correlated) for i in range(len(y))])
