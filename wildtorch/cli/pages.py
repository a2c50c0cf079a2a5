"""One page of a file through one model, with figures in the file's own units."""

import argparse
import math
import os
import sys
from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.traits import has_strength
from wildtorch.cli.ranks import pick_device
from wildtorch.io.picture import ImageError
from wildtorch.io.units import Units, by_data, nominal, require_finite
from wildtorch.models.specs import is_factory, load_model
from wildtorch.noise.pictures import LEAST_SIDE
from wildtorch.risk.risk import Risk
from wildtorch.selection.evaluate import Row, judge, rows_of
from wildtorch.selection.selection import Selection

_SQUARED = ("mse", "bound", "true_mse")
_FLAGS = {
    "sigma=": "--sigma",
    ": pass gammas= to narrow the search": "",
    ": widen gammas=": "",
}


class ModelError(ValueError):
    """The model does not load, which ends the whole run and not just one file."""


def _for_the_shell(note: str) -> str:
    for keyword, flag in _FLAGS.items():
        note = note.replace(keyword, flag)
    return note


@dataclass(frozen=True)
class Judged:
    """A page as the model saw it, and the outcome."""

    y: Tensor
    units: Units
    risk: Risk
    selection: Selection | None
    row: Row


class Judge:
    """A model named on the command line, loaded once for each number of channels."""

    def __init__(self, spec: str, args: argparse.Namespace) -> None:
        self.spec, self._args, self._device = spec, args, pick_device(args.device)
        self._models: dict[int, Model] = {}
        if os.getcwd() not in sys.path:  # as under python -m, so that a local factory is found
            sys.path.append(os.getcwd())

    def _model(self, channels: int) -> Model:
        if channels not in self._models:
            try:
                model = load_model(self.spec, channels=channels)
            except Exception as error:
                raise ModelError(str(error)) from error
            self._models[channels] = (
                model.to(self._device) if isinstance(model, nn.Module) else model
            )
        return self._models[channels]

    def __call__(
        self, page: np.ndarray, clean: np.ndarray | None = None, *, local: bool = False
    ) -> Judged:
        """Judge an (H, W, C) page."""
        if min(page.shape[:2]) < LEAST_SIDE:
            raise ImageError(
                f"too small at {page.shape[1]}x{page.shape[0]} pixels; the least size is "
                f"{LEAST_SIDE}x{LEAST_SIDE}"
            )
        require_finite(page)
        # Grey saved as RGB is grey, except to a user's own model, which may take only RGB.
        if (
            page.shape[2] == 3
            and not is_factory(self.spec)
            and (page[..., :2] == page[..., 1:]).all()
        ):
            page = page[..., :1]
        model, args = self._model(page.shape[2]), self._args
        # A model without a strength was trained at one noise level on the nominal scale.
        units = by_data(page) if has_strength(model) else nominal(page)
        peak = args.peak or nominal(page).scale
        y = units.to_tensor(page).to(self._device)
        risk, selection = judge(
            model,
            y,
            args.seed,
            sigma=args.sigma and args.sigma / units.scale,
            confidence=args.confidence,
            correlated=args.correlated,
            peak=peak / units.scale,
            local=local,
        )
        reference = None if clean is None else units.to_tensor(clean).to(self._device)
        (row,) = rows_of(risk, selection, reference)
        row |= {name: row[name] * units.scale**2 for name in _SQUARED if name in row}
        row |= {
            "warnings": [_for_the_shell(note) for note in row["warnings"]],
            "warning_codes": [notice.code for notice in row["warnings"]],
            "model": self.spec,
            "sigma": math.sqrt(risk.noise_var.item()) * units.scale,
            "confidence": args.confidence,
            "peak": peak,
            "scale": units.scale,
            "offset": units.offset,
        }
        return Judged(y, units, risk, selection, row)
