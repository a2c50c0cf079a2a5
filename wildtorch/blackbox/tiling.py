"""Run a local model in overlapping tiles, on an image that is very large or did not fit."""

from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from wildtorch.blackbox.chunks import is_out_of_memory
from wildtorch.tensors import norm
from wildtorch.transfer import any_true

Call = Callable[[Tensor], Tensor]

_LARGEST_WHOLE = 2**22  # pixels
_LARGEST_WHOLE_IF_LOCAL = 2**20
_CORE = 768  # with the margins, a multiple of every usual stride
# For each side that a tile may have: that of the crop which tries the seams, and the margins.
_SIZES = {
    1024: (512, (32, 64, 128)),
    512: (512, (32, 64, 128)),
    256: (256, (32, 64)),
    128: (128, (16, 32)),
}
_SEAM = 0.01  # of the model's own change to the image


def _seamless_margin(call: Call, x: Tensor, side: int) -> int | None:
    """Find a margin with which a small crop matches a larger one; None if there is none."""
    crop, margins = _SIZES[side]
    trial = crop // 4
    top, left = ((length - crop) // 128 * 64 + (crop - trial) // 2 for length in x.shape[2:])

    def centre(margin: int) -> Tensor:
        window = x[..., top - margin : top + trial + margin, left - margin : left + trial + margin]
        return call(window)[..., margin:-margin, margin:-margin]

    try:
        wide = centre((crop - trial) // 2)
        change = norm(wide - x[..., top : top + trial, left : left + trial])
        return next(
            (m for m in margins if not any_true(norm(centre(m) - wide) > _SEAM * change)), None
        )
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return None  # a model bound to one size; any other fault shows again on the whole image


def _tiled(call: Call, x: Tensor, side: int, margin: int) -> Tensor:
    """Assemble the output from the cores of overlapping tiles."""
    out, core = torch.empty_like(x), min(_CORE, (side - 2 * margin) // 32 * 32)
    for top in range(0, x.shape[2], core):
        for left in range(0, x.shape[3], core):
            above, before = min(top, margin), min(left, margin)
            tile = x[..., top - above : top + core + margin, left - before : left + core + margin]
            kept = call(tile)[..., above : above + core, before : before + core]
            out[..., top : top + core, left : left + core] = kept
    return out


class Tiler:
    """Puts single images through one model: whole, or in ever smaller tiles as memory demands."""

    def __init__(self, known_local: bool) -> None:
        self._largest = _LARGEST_WHOLE_IF_LOCAL if known_local else _LARGEST_WHOLE
        self._sides: dict[torch.Size, list[int]] = {}  # those left, for a shape that did not fit
        self._margins: dict[Hashable, int | None] = {}

    def __call__(self, call: Call, x: Tensor, setting: Hashable) -> Tensor:
        """Return ``call(x)``; seams are tried once for each `setting`."""
        while x.ndim == 4:
            try:
                if (out := self._attempt(call, x, setting)) is not None:
                    return out
            except Exception as error:
                if not is_out_of_memory(error) or not self._shrink(x):
                    raise
            else:
                raise MemoryError(
                    f"the model ran out of memory on one image of {x.shape[3]}x{x.shape[2]}, and "
                    "gives another result on tiles; crop the image, or use a larger device"
                )
        return call(x)

    def _attempt(self, call: Call, x: Tensor, setting: Hashable) -> Tensor | None:
        cramped = x.shape in self._sides
        side = self._sides[x.shape][0] if cramped else max(_SIZES)
        large = x.shape[2:].numel() > self._largest and min(x.shape[2:]) >= _SIZES[side][0]
        if not cramped and not large:
            return call(x)
        if (side, setting) not in self._margins:
            self._margins[side, setting] = _seamless_margin(call, x, side)
        if (margin := self._margins[side, setting]) is None:
            return None if cramped else call(x)
        return _tiled(call, x, side, margin)

    def _shrink(self, x: Tensor) -> bool:
        if x.shape in self._sides:
            del self._sides[x.shape][0]
        else:
            short, long = sorted(x.shape[2:])
            self._sides[x.shape] = [s for s, own in _SIZES.items() if s < long and own[0] <= short]
        if not (left := self._sides[x.shape]):
            del self._sides[x.shape]
        return bool(left)
