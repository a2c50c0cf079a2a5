"""One look at a batch of pictures, before their noise is read."""

from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from wildtorch.survey.extreme import extreme_pixels
from wildtorch.survey.fill import Fill
from wildtorch.survey.flat import flat_areas
from wildtorch.survey.layout import Layout, is_mosaic, is_unequal
from wildtorch.tensors import has_values


def union(*marks: Tensor | None) -> Tensor | None:
    """Join marks, of which None is the empty one."""
    found = [mark for mark in marks if mark is not None]
    return reduce(torch.logical_or, found) if found else None


@dataclass(frozen=True)
class Survey:
    """Marks are (B, 1, H, W) for images, and None where the whole batch has no such pixel."""

    masked: Tensor | None = None
    flat: Tensor | None = None
    extreme: Tensor | None = None
    layouts: tuple[Layout, ...] = ()  # by item; empty if all are joint

    @cached_property
    def aside(self) -> Fill | None:
        """Return the filling of every pixel that says nothing of the noise."""
        where = union(self.masked, self.flat, self.extreme)
        return None if where is None else Fill.of(where)

    def hidden(self, *, extreme: bool) -> Fill | None:
        """Return the filling of the masked pixels, and if asked of the extreme ones."""
        if self.flat is None and (extreme or self.extreme is None):
            return self.aside
        where = union(self.masked, self.extreme if extreme else None)
        return None if where is None else Fill.of(where)


def _without(y: Tensor, marks: Tensor | None) -> Tensor:
    return y if marks is None else y.masked_fill(marks, torch.nan)


def survey(y: Tensor, masked: Tensor | None = None) -> Survey:
    """Survey images (B, C, H, W), leaving out the `masked` pixels."""
    y = _without(y, masked)
    flat = flat_areas(y)
    scene = _without(y, flat)
    extreme = extreme_pixels(y, scene)
    scene = _without(scene, extreme)
    marks = (extreme, extreme if flat is None else flat)
    table = torch.stack(
        [*(x.flatten(1).any(1) for x in marks), is_mosaic(scene), is_unequal(scene)]
    )
    if not has_values(table):
        return Survey(masked)
    has_extreme, has_flat, mosaics, unequal = table.tolist()
    layouts = tuple(
        Layout.MOSAIC if mosaic else Layout.CHANNELS if apart else Layout.JOINT
        for mosaic, apart in zip(mosaics, unequal, strict=True)
    )
    return Survey(
        masked,
        flat if any(has_flat) else None,
        extreme if any(has_extreme) else None,
        layouts if any(mosaics + unequal) else (),
    )
