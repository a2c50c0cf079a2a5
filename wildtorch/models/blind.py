"""The pilot network as a denoiser of its own."""

from torch import Tensor, nn

from wildtorch.noise.pictures import LEAST_SIDE, is_image
from wildtorch.noise.pilot import pilot_residual
from wildtorch.precision import full_precision
from wildtorch.tensors import working


class Blind(nn.Module):
    """Denoises images of any channels, scale and offset. It has no gamma: it reads the noise."""

    def forward(self, y: Tensor) -> Tensor:
        """Return the pilot of each image, which carries no gradient."""
        if not is_image(y):
            raise ValueError(
                f"the blind model takes (B, C, H, W) images of at least {LEAST_SIDE}x{LEAST_SIDE}, "
                f"not shape {tuple(y.shape)}"
            )
        data = working(y)
        with full_precision(y.device):
            return (data - pilot_residual(data)).to(y.dtype)
