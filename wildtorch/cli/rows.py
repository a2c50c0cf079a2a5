"""The figures of a page in the file's own units, from those of its parts."""

import argparse
import math
from collections.abc import Iterable

import numpy as np

from wildtorch.cli.judge import Judged
from wildtorch.cli.parts import layout_of
from wildtorch.findings import Notice
from wildtorch.io.picture import Sheet
from wildtorch.selection.evaluate import Row

_AVERAGED = ("moved", "single_mse", "single_bound", "checked_mse")
_OF_THE_NOISIEST = ("shift_y", "shift_x", "gain", "single_gamma")
TWIN_FIELDS = ("twin", *_OF_THE_NOISIEST, *_AVERAGED, "single_psnr", "checked_psnr")
_LEAST_RATIO = 1e-38  # of an MSE to the squared peak
_FLAGS = {
    "sigma=": "--sigma",
    ": pass gammas= to narrow the search": "",
    ": widen gammas=": "",
    " wherever gamma is chosen": "",
    "choose by the estimate instead": "leave out --criterion and --rho",
}


def _for_the_shell(note: str) -> str:
    for keyword, flag in _FLAGS.items():
        note = note.replace(keyword, flag)
    return note


def add_warnings(row: Row, notices: Iterable[Notice]) -> None:
    """Add those that the row does not have yet."""
    for notice in notices:
        if (text := _for_the_shell(notice)) not in row["warnings"]:
            row["warnings"].append(text)
            row["warning_codes"].append(notice.code)


def _true_mse(judged: Judged, clean: np.ndarray) -> float:
    view, total = judged.view, 0.0
    counted, reference = view.pixels.counted, view.part.of(clean)
    for channel, plane in enumerate(judged.risk.denoised[0]):
        errors = view.units.to_values(plane) - reference[..., channel]
        total += float(np.square(errors if counted is None else errors[counted]).sum())
    if not math.isfinite(total):
        raise ValueError("its reference has NaN or infinite pixels among those that count")
    return total / view.pixels.count


def _with_frames(judged: Judged, scale: float) -> Row:
    """Return the drift, and what a single frame would have said."""
    found: Row = {}
    if drift := judged.risk.drift:
        down, across = (drift.shift + drift.fraction)[0].tolist()
        found |= {"shift_y": down, "shift_x": across}
        found |= {"gain": drift.gain.mean().item(), "moved": drift.moved.item()}
    if single := judged.single:
        found |= {
            "single_gamma": single.selection and single.selection.gamma.item(),
            "single_mse": single.risk.mse.item() * scale**2,
            "single_bound": single.risk.bound.item() * scale**2,
            "checked_mse": single.checked * scale**2,
        }
    return found


def figures(judged: Judged, sheet: Sheet, clean: np.ndarray | None = None) -> Row:
    """Return the figures of one part, so that its images can be freed."""
    slope, intercept = sheet.calibration
    risk, view = judged.risk, judged.view
    scale = slope * view.units.scale
    truth = {} if clean is None else {"true_mse": slope**2 * _true_mse(judged, clean)}
    return {
        "name": view.part.name,
        "gamma": None if judged.selection is None else judged.selection.gamma.item(),
        "mse": risk.mse.item() * scale**2,
        "bound": risk.bound.item() * scale**2,
        **truth,
        "sigma": math.sqrt(risk.noise_var.item()) * abs(scale),
        "scale": scale,
        "offset": slope * view.units.offset + intercept,
        **_with_frames(judged, scale),
        "peak": view.peak * abs(slope),
        "count": view.pixels.count * (3 if view.part.copies else 1),
        "notices": [*risk.warnings, *judged.notices],
        "part": view.part,
    }


def row_of(parts: list[Row], sheet: Sheet, spec: str, args: argparse.Namespace) -> Row:
    """Join the `figures` of a page's parts. The gamma and the scale are those of the noisiest."""
    count, peak = sum(part["count"] for part in parts), max(part["peak"] for part in parts)

    def mean(key: str, power: int = 1) -> float:
        return sum(part.get(key, 0.0) ** power * part["count"] for part in parts) / count

    def psnr(key: str) -> float:
        return -10 * math.log10(max(mean(key) / peak**2, _LEAST_RATIO))

    main = max(parts, key=lambda part: part["sigma"])
    row = {"gamma": main["gamma"], "mse": mean("mse"), "bound": mean("bound"), "psnr": psnr("mse")}
    if "true_mse" in main:
        row |= {"true_mse": mean("true_mse"), "true_psnr": psnr("true_mse")}
    own = ("peak", "count", "notices", "part")
    row |= {
        "warnings": [],
        "warning_codes": [],
        "model": spec,
        "sigma": math.sqrt(mean("sigma", 2)),
        "confidence": None if args.rho else args.confidence,
        "peak": peak,
        "scale": main["scale"],
        "offset": main["offset"],
        "layout": layout_of([part["part"] for part in parts]).value,
        "counted": count / (sheet.shape[0] * sheet.shape[1] * len(sheet.bands)),
        "channels": [{k: v for k, v in part.items() if k not in own} for part in parts],
    }
    if args.twin or args.frames:
        row |= {key: main.get(key) for key in TWIN_FIELDS if key != "twin"}
        row |= {key: mean(key) for key in _AVERAGED if key in main}
    if "single_mse" in main:
        row |= {"single_psnr": psnr("single_mse"), "checked_psnr": psnr("checked_mse")}
    noisy = [part for part in parts if part["sigma"] > 0]
    add_warnings(row, (notice for part in noisy or parts for notice in part["notices"]))
    return row
