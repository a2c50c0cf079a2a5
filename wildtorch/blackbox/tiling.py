"""Run a local model over a very large image in overlapping tiles, to bound its memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from wildtorch.tensors import any_true, norm

Call = Callable[[Tensor], Tensor]

_LARGEST_WHOLE = 2**22  # pixels
_LARGEST_WHOLE_IF_LOCAL = 2**20
_CORE = 768  # with the margins, a multiple of every usual stride
_MARGINS = (48, 128)
_TRIAL = 128
_SEAM = 0.01  # of the model's own change to the image


def is_large(x: Tensor, known_local: bool) -> bool:
    """Tell whether `x` holds images that are worth tiling."""
    limit = _LARGEST_WHOLE_IF_LOCAL if known_local else _LARGEST_WHOLE
    return x.ndim == 4 and x.shape[2] * x.shape[3] > limit and min(x.shape[2:]) >= 512


def seamless_margin(call: Call, x: Tensor) -> int | None:
    """Find a margin with which a small crop matches a larger one; None if there is none."""

    def centre(margin: int) -> Tensor:
        return call(
            x[..., top - margin : top + _TRIAL + margin, left - margin : left + _TRIAL + margin]
        )[..., margin:-margin, margin:-margin]

    top, left = ((side - _TRIAL) // 128 * 64 for side in x.shape[2:])
    try:
        wide = centre(192)
        change = norm(wide - x[..., top : top + _TRIAL, left : left + _TRIAL])
        return next(
            (m for m in _MARGINS if not any_true(norm(centre(m) - wide) > _SEAM * change)), None
        )
    except Exception:  # a model bound to one size; any other fault shows again on the whole image
        return None


def tiled(call: Call, x: Tensor, margin: int) -> Tensor:
    """Assemble the output from the cores of overlapping tiles."""
    out = torch.empty_like(x)
    for top in range(0, x.shape[2], _CORE):
        for left in range(0, x.shape[3], _CORE):
            above, before = min(top, margin), min(left, margin)
            tile = x[..., top - above : top + _CORE + margin, left - before : left + _CORE + margin]
            core = call(tile)[..., above : above + _CORE, before : before + _CORE]
            out[..., top : top + _CORE, left : left + _CORE] = core
    return out
