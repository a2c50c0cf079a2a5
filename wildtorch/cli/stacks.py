"""One scale and one gamma for all the pages of a channel, so that a stack does not flicker."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from wildtorch.blackbox.traits import has_strength
from wildtorch.cli.judge import Judge, ModelError, Strength
from wildtorch.cli.parts import Part, pixels_of
from wildtorch.cli.repeats import Repeats, of_page
from wildtorch.cli.view import noise_options
from wildtorch.io.files import Opened
from wildtorch.io.picture import Sheet
from wildtorch.io.units import Units, by_data
from wildtorch.risk.options import Options
from wildtorch.selection.pooled import pooled_gamma
from wildtorch.selection.rule import RHO

_SAMPLES, _SIDE = 8, 256
_UNLIKE = 8  # times the range


@dataclass(frozen=True)
class Plan:
    """How the pages of one channel are cut, and each part's strength."""

    parts: list[Part]
    strengths: list[Strength | None]


def _window(counted: np.ndarray, turn: int, side: int | None) -> tuple[slice, slice]:
    """Place a window on pixels that count; the turns spread out over them."""
    if side is None:
        return slice(None), slice(None)
    row = int(np.searchsorted(counted.sum(1).cumsum(), (turn + 0.5) / _SAMPLES * counted.sum()))
    columns = np.flatnonzero(counted[row])
    column = int(columns[int((0.5 + 0.618 * turn) % 1 * len(columns))])
    top, left = (
        max(0, min(place - side // 2, length - side)) // 8 * 8
        for place, length in zip((row, column), counted.shape, strict=True)
    )
    return slice(top, top + side), slice(left, left + side)


def _joined(twins: list[Any], window: tuple[slice, ...] = ()) -> Any:
    """Make one `Aligned` or `Scatter` for a batch, from a window of each page's."""
    joined: dict[str, Any] = {"drift": None, "notices": ()}
    for name in vars(twins[0]).keys() - joined.keys():
        own = (getattr(twin, name) for twin in twins)
        joined[name] = torch.cat([x[..., *window] for x in own])
    return replace(twins[0], **joined)


def _pooled(
    source: Opened,
    repeats: Repeats | None,
    pages: list[int],
    part: Part,
    units: Units,
    judge: Judge,
    side: int | None,
) -> Strength:
    """Search on windows of `side` from pages throughout the stack; None is whole pages."""
    sheet, windows, masks, twins = source.picture.sheets[pages[0]], [], [], []
    large = side is not None and max(sheet.shape[:2]) > 2 * side
    count = _SAMPLES if large else min(_SAMPLES, len(pages))
    for turn in range(count):
        index = pages[(2 * turn + 1) * len(pages) // (2 * count)]
        view = judge.view(source.page(index), sheet, part, of_page(repeats, index), units)
        counted = view.pixels.counted
        counted = np.ones(view.y.shape[2:], bool) if counted is None else counted
        window = _window(counted, turn * _SAMPLES // count, side)
        windows.append(view.y[..., *window].clone())
        masks.append(counted[window][None].copy())
        twins += [_joined([view.options["twin"]], window)] if repeats else []
    y, mask = torch.cat(windows), torch.from_numpy(np.stack(masks))
    options = noise_options(judge.args, units, sheet)
    options |= {"mask": None if mask.all() else mask, "twin": _joined(twins) if twins else None}
    generator = torch.Generator().manual_seed(judge.args.seed)
    rho = (judge.args.rho or RHO) if judge.args.criterion == "bound" else None
    found = pooled_gamma(judge.model(y.shape[1]), y, Options(generator=generator, **options), rho)
    return Strength(units, *found)


def _strength(
    source: Opened, repeats: Repeats | None, pages: list[int], part: Part, judge: Judge
) -> Strength | None:
    picture, ranges = source.picture, {}
    for index in pages:
        pixels = pixels_of(part.of(source.page(index)), picture.sheets[index].nodata)
        if not has_strength(judge.model(pixels.values.shape[2])):
            return None
        if not pixels.blank:
            ranges[index] = by_data(pixels.values, pixels.counted)
    if not ranges:
        return None
    low = min(units.offset for units in ranges.values())
    units = Units(low, max(own.offset + own.scale for own in ranges.values()) - low)
    # A few pages along an axis without a name may be channels.
    unnamed = picture.axes is None or "Q" in picture.axes.letters
    narrowest = min(own.scale for own in ranges.values())
    if unnamed and len(pages) <= _SAMPLES and units.scale > _UNLIKE * narrowest:
        return None
    try:
        return _pooled(source, repeats, list(ranges), part, units, judge, _SIDE)
    except (ModelError, MemoryError):
        raise
    except Exception:  # a model bound to one size; any other fault shows again on whole pages
        return _pooled(source, repeats, list(ranges), part, units, judge, None)


def plans(source: Opened, repeats: Repeats | None, judge: Judge) -> dict[Sheet, Plan]:
    """Plan each channel that has several pages."""
    channels: dict[Sheet, list[int]] = {}
    for index, sheet in enumerate(source.picture.sheets):
        channels.setdefault(sheet, []).append(index)
    found = {}
    for sheet, pages in channels.items():
        if len(pages) == 1:
            continue
        # The page that falls into the most parts decides, since a blank one shows none.
        tried = pages[:: -(-len(pages) // _SAMPLES)]
        parts = max((judge.parts(source.page(index), sheet) for index in tried), key=_detail)
        found[sheet] = Plan(
            parts, [_strength(source, repeats, pages, part, judge) for part in parts]
        )
    return found


def _detail(parts: list[Part]) -> tuple[bool, int]:
    return not parts[0].copies, len(parts)
