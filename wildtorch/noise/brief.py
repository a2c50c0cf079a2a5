"""The noise of images as the pilot alone reads it, for a training step.

It takes a third of the operations of the full reading, and has no branch and no tiles. What it
leaves out makes the noise's energy more exact, which is only a constant in a loss.
"""

import torch
from torch import Tensor

from wildtorch.noise.clipping import clipped_share, clipping
from wildtorch.noise.description import Noise
from wildtorch.noise.pictures import as_pictures
from wildtorch.noise.pilot import View
from wildtorch.tensors import mean, over_channels, per_item, tiny

_FAR = 3.5  # standard deviations


def brief_noise(y: Tensor, correlated: bool | None) -> Noise:
    """Describe the noise of each image or volume; `correlated` settles what is else a degree."""

    def by_item(x: Tensor) -> Tensor:
        return x if len(x) == len(y) else mean(x.reshape(len(y), -1))

    def one_channel(x: Tensor) -> Tensor:
        return over_channels(x.reshape(len(y), -1, *y.shape[2:]))

    pictures = as_pictures(y)
    view = View(pictures, correlated)
    residual, found = view.read()
    square = residual.square()
    in_tails, far = found.tail * square, square > _FAR**2 * (found.level + found.error)
    variance = (found.level + in_tails).masked_fill_(far, 0)
    shift, clipped = clipping(pictures, variance, view.limits)
    bias = shift.addcmul_(residual, far)  # an outlier is taken as known
    energy = over_channels((residual - bias).square()) + found.error
    total, read = mean(energy), mean(variance).clamp(min=tiny(y))
    degree = found.odds.sigmoid() if correlated is None else torch.full_like(total, correlated)
    no = torch.zeros_like(by_item(total))
    return Noise(
        variance=(variance * per_item(total / read, variance)).reshape(y.shape),
        energy=one_channel(energy),
        mean_square=by_item(total),
        doubt=by_item(found.doubt * mean(found.error)),
        slack=no,
        correlation=by_item(degree),
        tails=by_item(mean(in_tails) / read),
        outlying=no,
        clipped=by_item(clipped_share(clipped)),
        anchored=no + 1,
        error_share=no,
        bias=bias.reshape(y.shape),
        spectrum=found.spectrum.reshape(len(y), -1, *found.spectrum.shape[2:]),
        pilot=y - residual.reshape(y.shape),
        pilot_error=one_channel(found.error),
    )
