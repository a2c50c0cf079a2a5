"""``wildtorch score``."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from wildtorch.cli.companions import companion_page, companion_path, open_companion
from wildtorch.cli.judge import Judged
from wildtorch.cli.parts import parts_of
from wildtorch.cli.ranking import rank
from wildtorch.cli.ranks import pick_device
from wildtorch.cli.repeats import Repeats
from wildtorch.cli.view import View, view_of
from wildtorch.io.files import Opened
from wildtorch.io.units import by_data
from wildtorch.risk.estimate import estimate
from wildtorch.risk.risk import Risk
from wildtorch.selection.score import score


def _risk(view: View, output: np.ndarray) -> Risk:
    if view.pixels.blank:
        return estimate(lambda y: y, view.y, **view.options)
    counted = output if view.pixels.counted is None else output[view.pixels.counted]
    if np.isnan(counted).any():
        raise ValueError("its output has NaN, infinite or no-data pixels among those that count")
    options = {name: view.options[name] for name in ("twin", "confidence", "peak", "mask")}
    return score(view.units.to_tensor(output).to(view.y.device), view.y, **options)


def _parts(
    place: Path,
    args: argparse.Namespace,
    source: Opened,
    name: Path,
    index: int,
    page: np.ndarray,
    repeats: Repeats | None,
) -> Iterator[Judged]:
    sheet, device = source.picture.sheets[index], pick_device(args.device)
    path = companion_path(place, source.path, name, "output")
    with open_companion(path, source, args.axes, "output") as other:
        assert other is not None
        output = companion_page(other, index, page, sheet, "output")
    for part in parts_of(page, sheet):
        view = view_of(page, sheet, part, by_data, repeats, args, device)
        yield Judged(view, _risk(view, part.of(output)), None, ())


def run(args: argparse.Namespace) -> int:
    """Rank the outputs."""
    args.noisy = [args.noisy]
    contenders = {str(place): partial(_parts, place, args) for place in args.denoised}
    return rank(dict(contenders), args, "output", args.denoised)
