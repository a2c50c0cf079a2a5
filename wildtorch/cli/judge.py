"""One part of a page through one model."""

import argparse
import os
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.traits import has_strength
from wildtorch.cli.parts import Part, parts_of, whole
from wildtorch.cli.ranks import pick_device
from wildtorch.cli.repeats import Repeats
from wildtorch.cli.view import View, view_of
from wildtorch.findings import Finding, Notice
from wildtorch.io.axes import ImageError
from wildtorch.io.picture import Sheet
from wildtorch.io.units import Units, by_data, nominal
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
class Single:
    """What would have been said without the further frames."""

    risk: Risk
    selection: Selection | None
    checked: float  # the MSE of that output, by the frames


@dataclass(frozen=True)
class Judged:
    """A part as the model saw it, and the outcome."""

    view: View
    risk: Risk
    selection: Selection | None
    notices: tuple[Notice, ...]  # beyond those of the risk
    single: Single | None = None

    def unless_worse(self, added: float = 0.0) -> "Judged":
        """Keep the input if the output is worse, once it has the further error `added`."""
        view, generator = self.view, torch.Generator().manual_seed(0)
        spoiled = replace(self.risk, mse=self.risk.mse + added / view.units.scale**2)
        risk = unless_worse(
            spoiled, lambda: estimate(lambda u: u, view.y, generator=generator, **view.options)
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

    def view(
        self,
        page: np.ndarray,
        sheet: Sheet,
        part: Part,
        repeats: Repeats | None,
        units: Units | None,
    ) -> View:
        """Scale a part of an (H, W, S) page for the model, unless its `units` are settled."""
        # A model without a strength was trained at one noise level on the nominal scale.
        own = by_data if has_strength(self.model(part.channels)) else nominal
        scaling = own if units is None else lambda *_: units
        return view_of(page, sheet, part, scaling, repeats, self.args, self.device)

    def _single(self, model: Model, view: View, risk: Risk, choice: dict[str, Any]) -> Single:
        seed, options = self.args.seed, view.options | {"twin": None}
        said, selection = judge(model, view.y, seed, **choice, **options)
        if selection is not None and not choice["gammas"]:
            risk, _ = judge(model, view.y, seed, gammas=selection.gamma.tolist(), **view.options)
        return Single(said, None if choice["gammas"] else selection, risk.mse.item())

    def __call__(
        self,
        page: np.ndarray,
        sheet: Sheet,
        part: Part,
        repeats: Repeats | None,
        strength: Strength | None = None,
    ) -> Judged:
        """Judge a part of a page."""
        view = self.view(page, sheet, part, repeats, strength.units if strength else None)
        model, args, gammas = self.model(part.channels), self.args, strength and [strength.gamma]
        choice = {"gammas": gammas, "criterion": args.criterion, "rho": args.rho}
        risk, selection = judge(
            model, view.y, args.seed, local=args.local, **choice, **view.options
        )
        notices = strength.notices if strength else ()
        notices += (Finding.EXTREME_PIXELS.notice(),) * view.pixels.extreme
        single = self._single(model, view, risk, choice) if "twin" in view.options else None
        return Judged(view, risk, selection, notices, single)
