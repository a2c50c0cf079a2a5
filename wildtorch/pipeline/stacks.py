"""One scale and one gamma for all the pages of a channel, so that a stack does not flicker."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from wildtorch.blackbox.call import named
from wildtorch.blackbox.traits import has_strength
from wildtorch.io.picture import PageInfo
from wildtorch.io.units import Units, by_data
from wildtorch.pipeline.companions import FurtherFrames
from wildtorch.pipeline.denoiser import Denoiser, ModelError, SharedGamma
from wildtorch.pipeline.parts import Pages
from wildtorch.preprocess.anomalies import Anomalies
from wildtorch.preprocess.channels import Layout, Part
from wildtorch.risk.choice import Prepared
from wildtorch.risk.problem import Repeats
from wildtorch.selection.select import tuner_for
from wildtorch.tiling import systematic_sample

_WINDOWS, _SIDE = 8, 256
_GOLDEN = 0.618  # steps of this share of a row never return to the same columns
_UNLIKE = 8  # times the range

Window = tuple[slice, slice]
_WHOLE = slice(None), slice(None)


@dataclass(frozen=True)
class Plan:
    """How the pages of one channel are cut, and each part's gamma if they share one."""

    parts: list[Part]
    gammas: list[SharedGamma | None]


def _window(counted: np.ndarray, turn: int, side: int | None) -> Window:
    """Place a window on pixels that count; the turns spread out over them."""
    if side is None:
        return _WHOLE
    marks = torch.from_numpy(counted)
    row = int(systematic_sample(marks.sum(1).double(), _WINDOWS)[turn])
    column = int(systematic_sample(marks[row].double(), 1, (0.5 + _GOLDEN * turn) % 1))
    top, left = (
        max(0, min(place - side // 2, length - side)) // 8 * 8
        for place, length in zip((row, column), counted.shape, strict=True)
    )
    return slice(top, top + side), slice(left, left + side)


def _joined(repeats: list[Repeats], window: Window = _WHOLE) -> Repeats:
    """Make the further frames of a batch from a window of each page's."""
    joined: dict[str, Any] = {"drift": None, "notices": ()}
    for name in vars(repeats[0]).keys() - joined.keys():
        joined[name] = torch.cat([getattr(own, name)[..., *window] for own in repeats])
    return replace(repeats[0], **joined)


@dataclass(frozen=True)
class _Stack:
    """A file's pages, and the model that is tuned on them."""

    pages: Pages
    frames: FurtherFrames | None
    denoiser: Denoiser

    def _pooled(
        self, indices: list[int], part: Part, units: Units, side: int | None
    ) -> SharedGamma:
        """Search on windows of `side` from pages throughout the stack; None is whole pages."""
        large = side is not None and max(self.pages.infos[indices[0]].shape[:2]) > 2 * side
        count, config = _WINDOWS if large else min(_WINDOWS, len(indices)), self.denoiser.config
        windows, masks, repeats, found = [], [], [], []
        for turn in range(count):
            page = self.pages[indices[(2 * turn + 1) * len(indices) // (2 * count)]]
            scaled = self.denoiser.scaled(page, part, self.frames, units)
            counted = scaled.pixels.counted
            counted = np.ones(scaled.y.shape[2:], bool) if counted is None else counted
            window = _window(counted, turn * _WINDOWS // count, side)
            windows.append(scaled.y[..., *window].clone())
            masks.append(counted[window][None].copy())
            found.append(scaled.pixels.found)
            if scaled.options.repeats:
                repeats.append(_joined([scaled.options.repeats], window))

        mask, layouts = torch.from_numpy(np.stack(masks)), tuple(own.layout for own in found)
        options = replace(
            scaled.options,
            generator=torch.Generator().manual_seed(config.seed),
            mask=None if mask.all() else mask,
            repeats=_joined(repeats) if repeats else None,
            anomalies=Anomalies(
                layouts=() if set(layouts) == {Layout.JOINT} else layouts,
                finite=True,
                copies=any(own.copies for own in found),
            ),
        )
        with tuner_for(
            self.denoiser.model(part.channels), Prepared(torch.cat(windows), options)
        ) as tuner:
            estimator, (curve, *_) = tuner.tune(replace(config.tuning(), pooled=True))
            best = [curve.best] * count
            weights = estimator.estimate(tuner.box, best).blend if config.blend else None
        blend = None if weights is None else weights[0].item()
        return SharedGamma(units, named(curve.best)["gamma"], blend, curve.notices())

    def _shared_gamma(self, indices: list[int], part: Part) -> SharedGamma | None:
        if not has_strength(self.denoiser.model(part.channels)):
            return None
        ranges = {}
        for index in indices:
            if not (pixels := self.pages[index].pixels(part)).found.blank:
                ranges[index] = by_data(pixels.values, pixels.counted)
        if not ranges:
            return None
        low = min(units.offset for units in ranges.values())
        units = Units(low, max(own.offset + own.scale for own in ranges.values()) - low)
        # A few pages along an axis without a name may be channels.
        axes, narrowest = self.pages.source.picture.axes, min(own.scale for own in ranges.values())
        unnamed = axes is None or "Q" in axes.letters
        if unnamed and len(indices) <= _WINDOWS and units.scale > _UNLIKE * narrowest:
            return None
        try:
            return self._pooled(list(ranges), part, units, _SIDE)
        except (ModelError, MemoryError):
            raise
        except Exception:  # a model bound to one size; any other fault shows again on whole pages
            return self._pooled(list(ranges), part, units, None)

    def plan(self, indices: list[int]) -> Plan:
        # The page that falls into the most parts decides, since a blank one shows none.
        tried = indices[:: -(-len(indices) // _WINDOWS)]
        cuts = (self.pages[index].parts(self.denoiser.policy) for index in tried)
        parts = max(cuts, key=lambda parts: (not parts[0].copies, len(parts)))
        return Plan(parts, [self._shared_gamma(indices, part) for part in parts])


def plans(pages: Pages, frames: FurtherFrames | None, denoiser: Denoiser) -> dict[PageInfo, Plan]:
    """Plan each channel that has several pages."""
    channels: dict[PageInfo, list[int]] = {}
    for index, info in enumerate(pages.infos):
        channels.setdefault(info, []).append(index)
    stack = _Stack(pages, frames, denoiser)
    return {info: stack.plan(indices) for info, indices in channels.items() if len(indices) > 1}
