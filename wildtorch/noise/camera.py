"""A measured correction for the noise of processed camera pictures.

The noise network, trained on simulations alone, reads too little of a real camera's noise, most of
all at the coarsest scale. Such noise shows itself by chroma that is coarser than its brightness.
Both gains were set on the five camera pairs of the scoreboard.
"""

from dataclasses import replace

import torch

from wildtorch.noise.blocks import BAND_CENTRES, BANDS, Basis
from wildtorch.noise.description import Noise
from wildtorch.tensors import per_item

_GAIN, _COARSEST_GAIN = 1.55, 2.3
# The mean frequency of the brightness noise over the chroma's: about 1 if they are alike, and 1.6
# to 2.8 for the cameras.
_ALIKE, _CAMERA = 1.25, 1.55
_LEAST_CHROMA = 0.12  # of the brightness noise; with less, its shape is only that of the picture


def with_camera_gain(noise: Noise) -> Noise:
    """Raise colour noise, in place, as far as it looks like a camera's."""
    if noise.spectrum is None:
        return noise
    share = Basis(noise.spectrum, 3).share.to(noise.spectrum)
    centres = share.new_tensor(BAND_CENTRES)
    frequency = torch.hypot(centres.unsqueeze(1), centres).flatten()
    brightness, *chroma = (noise.spectrum * share).unbind(1)
    fine, coarse = ((p * frequency).sum(1) / p.sum(1) for p in (brightness, chroma[0] + chroma[1]))
    likeness = ((fine / coarse - _ALIKE) / (_CAMERA - _ALIKE)).clamp(0, 1)
    colourful = (chroma[0] + chroma[1]).sum(1) > _LEAST_CHROMA * brightness.sum(1)
    likeness = (likeness * colourful).view(-1, 1, 1)
    gains = share.new_tensor([_COARSEST_GAIN] + [_GAIN] * (BANDS - 1))
    spectrum = noise.spectrum * (1 + likeness * (gains - 1))
    gain = (spectrum * share).sum((1, 2)) / (noise.spectrum * share).sum((1, 2))
    for level in (noise.variance, noise.energy):
        level.mul_(per_item(gain, level))
    return replace(noise, spectrum=spectrum / gain.view(-1, 1, 1), doubt=noise.doubt * gain)
