"""One part of a page through one model."""

import argparse
import os
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.traits import has_strength
from wildtorch.cli.parts import Part, Pixels, parts_of, pixels_of, whole
from wildtorch.cli.ranks import pick_device
from wildtorch.findings import Finding, Notice
from wildtorch.io.axes import ImageError
from wildtorch.io.picture import Sheet
from wildtorch.io.units import Units, by_data, nominal, peak_of
from wildtorch.models.specs import is_users_code, load_model
from wildtorch.noise.pictures import LEAST_SIDE
from wildtorch.risk.estimate import estimate
from wildtorch.risk.risk import Risk
from wildtorch.risk.unchanged import unless_worse
from wildtorch.selection.evaluate import judge
from wildtorch.selection.selection import Selection


class ModelError(ValueError):
    """The model does not load, which ends the whole run and not just one file."""


@dataclass(frozen=True)
class Strength:
    """The scale and the gamma that a part has on every page of a stack."""

    units: Units
    gamma: float
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class Judged:
    """A part as the model saw it, and the outcome."""

    part: Part
    pixels: Pixels
    y: Tensor
    units: Units
    peak: float  # in stored values
    options: dict[str, Any]
    risk: Risk
    selection: Selection | None
    notices: tuple[Notice, ...]  # beyond those of the risk

    def unless_worse(self, added: float = 0.0) -> "Judged":
        """Keep the input if the output is worse, once it has the further error `added`."""
        spoiled = replace(self.risk, mse=self.risk.mse + added / self.units.scale**2)
        generator = torch.Generator().manual_seed(0)
        risk = unless_worse(
            spoiled, lambda: estimate(lambda u: u, self.y, generator=generator, **self.options)
        )
        return self if risk is spoiled else replace(self, risk=risk)

    @property
    def unchanged(self) -> bool:
        """Tell whether the input is the best output."""
        return bool(self.risk.mse >= self.risk.noise_var)


def check_page(sheet: Sheet, pages: int) -> None:
    """Refuse a page that is too small to tell its noise."""
    height, width, _ = sheet.shape
    if min(height, width) < LEAST_SIDE:
        hint = "; if its pages lie along another axis, pass --axes" if pages >= LEAST_SIDE else ""
        raise ImageError(
            f"too small at {width}x{height} pixels; the least size is "
            f"{LEAST_SIDE}x{LEAST_SIDE}{hint}"
        )


class Judge:
    """A model named on the command line, loaded once for each number of channels."""

    def __init__(self, spec: str, args: argparse.Namespace) -> None:
        self.spec, self.args, self.device = spec, args, pick_device(args.device)
        self._models: dict[int, Model] = {}
        if os.getcwd() not in sys.path:  # as under python -m, so that a local factory is found
            sys.path.append(os.getcwd())

    def model(self, channels: int) -> Model:
        """Return the model for a number of channels."""
        if channels not in self._models:
            try:
                model = load_model(self.spec, channels=channels, trust_code=self.args.trust_code)
            except Exception as error:
                raise ModelError(str(error)) from error
            self._models[channels] = (
                model.to(self.device) if isinstance(model, nn.Module) else model
            )
        return self._models[channels]

    def parts(self, page: np.ndarray, sheet: Sheet) -> list[Part]:
        """Cut a page into parts. A user's own model gets it whole, as it may take nothing else."""
        return whole(sheet) if is_users_code(self.spec) else parts_of(page, sheet)

    def options(self, units: Units, sheet: Sheet, counted: np.ndarray | None) -> dict[str, Any]:
        """Return the library's options for values in `units`."""
        sigma = self.args.sigma and self.args.sigma / abs(units.scale * sheet.calibration[0])
        mask = None if counted is None else torch.from_numpy(counted).to(self.device)
        return {"sigma": sigma, "correlated": self.args.correlated, "mask": mask}

    def __call__(
        self,
        page: np.ndarray,
        sheet: Sheet,
        part: Part,
        *,
        local: bool = False,
        strength: Strength | None = None,
    ) -> Judged:
        """Judge a part of an (H, W, S) page."""
        pixels, args = pixels_of(part.of(page), sheet.nodata), self.args
        values, counted = pixels.values, pixels.counted
        model = self.model(values.shape[2])
        # A model without a strength was trained at one noise level on the nominal scale.
        scaled = by_data if has_strength(model) else nominal
        units = strength.units if strength else scaled(values, counted)
        peak = args.peak / abs(sheet.calibration[0]) if args.peak else peak_of(values, counted)
        y = units.to_tensor(values).nan_to_num_(0).to(self.device)
        options = self.options(units, sheet, counted)
        options |= {"confidence": args.confidence, "peak": peak / units.scale}
        options |= {"sigma": 0.0, "correlated": False} if pixels.blank else {}
        gammas = strength and [strength.gamma]
        choice = {"local": local, "gammas": gammas, "criterion": args.criterion, "rho": args.rho}
        risk, selection = judge(model, y, args.seed, **choice, **options)
        notices = strength.notices if strength else ()
        notices += (Finding.EXTREME_PIXELS.notice(),) * pixels.extreme
        return Judged(part, pixels, y, units, peak, options, risk, selection, notices)
