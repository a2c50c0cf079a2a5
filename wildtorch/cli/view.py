"""A part of a page as the library gets it."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wildtorch.cli.parts import Part, Pixels, known_pixels, pixels_of
from wildtorch.cli.repeats import Repeats
from wildtorch.frames.align import Aligned, align
from wildtorch.frames.average import average
from wildtorch.io.picture import Sheet
from wildtorch.io.units import Units, peak_of

Scaling = Callable[[np.ndarray, np.ndarray | None], Units]


@dataclass(frozen=True)
class View:
    """The values of a part, or their mean over the frames, and the options that go with them."""

    part: Part
    pixels: Pixels
    y: Tensor
    units: Units
    peak: float  # in stored values
    options: dict[str, Any]
    averaged: bool = False


def noise_options(args: argparse.Namespace, units: Units, sheet: Sheet) -> dict[str, Any]:
    """Return what the command says of the noise, for values in `units`."""
    sigma = args.sigma and args.sigma / abs(units.scale * sheet.calibration[0])
    return {"sigma": sigma, "correlated": args.correlated}


def _with_holes(
    values: np.ndarray, nodata: float | None, units: Units, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    y, known = units.to_tensor(values).to(device), known_pixels(values, nodata)
    if known is None:
        return y, None
    missing = torch.from_numpy(~known)[None, None].to(device)
    return y.masked_fill_(missing, 0), missing


def _aligned(
    frames: Iterator[tuple[str, np.ndarray]], first: tuple[Tensor, Tensor | None], units: Units
) -> Iterator[Aligned]:
    """Align by all pixels with data; the stars that a mask would hide tell the shift best."""
    for name, values in frames:
        frame, missing = _with_holes(values, None, units, first[0].device)
        try:
            yield align(first[0], frame, (first[1], missing))
        except ValueError as error:
            error.add_note(f"({name})")
            raise


def view_of(
    page: np.ndarray,
    sheet: Sheet,
    part: Part,
    scaling: Scaling,
    repeats: Repeats | None,
    args: argparse.Namespace,
    device: torch.device,
) -> View:
    """Take a part of an (H, W, S) page, and of its repeats."""
    pixels = pixels_of(part.of(page), sheet.nodata)
    values, counted = pixels.values, pixels.counted
    units = scaling(values, counted)
    peak = args.peak / abs(sheet.calibration[0]) if args.peak else peak_of(values, counted)
    y, missing = _with_holes(values, sheet.nodata, units, device)
    options = noise_options(args, units, sheet)
    options |= {"confidence": args.confidence, "peak": peak / units.scale}
    averaged = repeats is not None and repeats.averaged and not pixels.blank
    if pixels.blank:
        options |= {"sigma": 0.0, "correlated": False}
    elif repeats is not None:
        frames = ((name, part.of(other)) for name, other in repeats.pages(page, sheet))
        others = _aligned(frames, (y, missing), units)
        if averaged:
            y, options["twin"] = average(y, others)
        else:
            (options["twin"],) = others
    if averaged:
        mean = np.stack([units.to_values(plane) for plane in y[0]], 2)
        if missing is not None:
            mean = np.where(missing[0, 0, ..., None].cpu().numpy(), values, mean)
        pixels = pixels_of(mean, sheet.nodata)
    options["mask"] = (
        None if pixels.counted is None else torch.from_numpy(pixels.counted).to(device)
    )
    return View(part, pixels, y, units, peak, options, averaged)
