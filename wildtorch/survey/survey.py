"""One look at a batch of pictures, before their noise is read."""

from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from wildtorch.checks import finite
from wildtorch.survey.extreme import extreme_pixels
from wildtorch.survey.fill import Fill
from wildtorch.survey.flat import flat_areas, is_partly_flat
from wildtorch.survey.layout import Layout, is_mosaic, is_unequal
from wildtorch.tensors import grey_copies, thinned
from wildtorch.transfer import numbers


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
    finite: bool = False  # whether the values are known to be
    copies: bool = True  # whether some picture may be a grey one in three channels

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


def _has_copies(y: Tensor) -> Tensor:
    if y.shape[1] != 3:
        return y.new_zeros(len(y), dtype=torch.bool)
    return grey_copies(thinned(y))[0].flatten()


def _look(scene: Tensor, y: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Mark the extreme pixels; tell by item if there are any, and if it is a mosaic or unequal."""
    extreme = extreme_pixels(y, scene)
    scene = _without(scene, extreme)
    return extreme, [extreme.flatten(1).any(1), is_mosaic(scene), is_unequal(scene)]


def survey(y: Tensor, masked: Tensor | None = None) -> Survey:
    """Survey images (B, C, H, W), leaving out the `masked` pixels.

    It takes one read from the device, and a second look and read if some picture is partly flat.
    """
    shown, flat = _without(y, masked), None
    extreme, found = _look(shown, shown)
    table = torch.stack([finite(y), _has_copies(y), is_partly_flat(shown), *found])
    finites, copies, has_flat, has_extreme, mosaics, unequal = numbers(table)
    if any(has_flat):
        flat = flat_areas(shown)
        extreme, found = _look(_without(shown, flat), shown)
        table = torch.stack([flat.flatten(1).any(1), *found])
        has_flat, has_extreme, mosaics, unequal = table.tolist()
    layouts = tuple(
        Layout.MOSAIC if mosaic else Layout.CHANNELS if apart else Layout.JOINT
        for mosaic, apart in zip(mosaics, unequal, strict=True)
    )
    untidy = masked is not None or any(has_flat + has_extreme)  # it may be grey but for those
    return Survey(
        masked,
        flat if any(has_flat) else None,
        extreme if any(has_extreme) else None,
        layouts if any(mosaics + unequal) else (),
        all(finites),
        untidy or any(copies),
    )
