"""Rank models over a whole data set."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.traits import has_strength
from wildtorch.checks import check_data, check_like, split_masked
from wildtorch.risk.estimate import estimate
from wildtorch.risk.risk import Risk
from wildtorch.selection.compare import check_models, naming
from wildtorch.selection.select import select
from wildtorch.selection.selection import Selection
from wildtorch.tensors import tiny
from wildtorch.wild.signs import draw_key

Row = dict[str, Any]
_AVERAGED = ("psnr", "mse", "bound", "true_psnr", "true_mse")


@dataclass(frozen=True, repr=False)
class Evaluation:
    """Several models on a data set.

    Attributes
    ----------
    rows
        One dictionary per image and model: ``index``, ``model``, ``gamma`` (None for a model
        without one), ``mse``, ``bound``, ``psnr`` and ``warnings``, and with references
        ``true_mse`` and ``true_psnr``.
    """

    rows: list[Row]

    @property
    def means(self) -> dict[str, dict[str, float]]:
        """Average each model's figures over the images, best estimated PSNR first."""
        means = {}
        for name in dict.fromkeys(row["model"] for row in self.rows):
            own = [row for row in self.rows if row["model"] == name]
            means[name] = {
                key: fmean(row[key] for row in own) for key in _AVERAGED if key in own[0]
            }
        return dict(sorted(means.items(), key=lambda entry: -entry[1]["psnr"]))

    @property
    def ranking(self) -> list[str]:
        """List the models, best first."""
        return list(self.means)

    def __repr__(self) -> str:
        models = ", ".join(f"{name}: {m['psnr']:.2f} dB" for name, m in self.means.items())
        return f"Evaluation({models})"


def judge(model: Model, y: Tensor, seed: int, **options: Any) -> tuple[Risk, Selection | None]:
    """Tune a model that has a strength, and just measure one that has none."""
    generator = torch.Generator().manual_seed(seed)
    if not has_strength(model):
        by_bound = options.pop("criterion", "estimate") != "estimate"
        if any([by_bound, *(options.pop(name, None) for name in ("local", "gammas", "rho"))]):
            raise ValueError("this model has no gamma to choose or to vary")
        return estimate(model, y, generator=generator, **options), None
    with warnings.catch_warnings():  # the risk carries the same notes
        warnings.filterwarnings("ignore", module=__name__)
        selection = select(model, y, generator=generator, **options)
    return selection.risk, selection


def rows_of(
    risk: Risk, selection: Selection | None, clean: Tensor | None = None, mask: Tensor | None = None
) -> list[Row]:
    """List each item's figures as plain numbers."""
    columns = {"mse": risk.mse, "bound": risk.bound, "psnr": risk.psnr}
    if clean is not None:
        errors = (risk.denoised - clean).square()
        masked = split_masked(errors, mask)[1]
        truth = (errors if masked is None else errors.masked_fill(masked, torch.nan)).flatten(1)
        truth = truth.nanmean(1)
        ratio = truth.clamp(min=tiny(truth)).log10() - risk.mse.clamp(min=tiny(truth)).log10()
        columns |= {"true_mse": truth, "true_psnr": risk.psnr - 10 * ratio}
    gammas = [None] * len(risk.mse) if selection is None else selection.gamma.tolist()
    numbers = torch.stack(list(columns.values()), 1).tolist()
    return [
        {"gamma": gamma, **dict(zip(columns, values, strict=True)), "warnings": list(notes)}
        for gamma, values, notes in zip(gammas, numbers, risk.item_warnings, strict=True)
    ]


def evaluate(
    models: Mapping[str, Model],
    batches: Iterable[Any],
    *,
    clean: bool = False,
    device: torch.device | str | None = None,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Evaluation:
    """Rank models on noisy batches, such as those of a ``DataLoader``.

    Parameters
    ----------
    models
        ``{name: model}``. One that takes a gamma is tuned on each image by `select`.
    batches
        Noisy tensors (B, C, H, W), or tuples that start with one, as torchvision's data sets give.
    clean
        The second entry of each tuple is the reference: report the truth beside the estimate.
    device
        Where to move each batch. The models must be there already.
    generator, **options
        As in `estimate`. All models share the signs and the noise estimate.

    Examples
    --------
    >>> import wildtorch as wt
    >>> loader = torch.utils.data.DataLoader(0.1 * torch.randn(4, 1, 32, 32), batch_size=2)
    >>> wt.evaluate({"none": lambda y: y, "half": lambda y: y / 2}, loader).ranking
    ['half', 'none']
    """
    check_models(models)
    rows: list[Row] = []
    seen = 0
    for batch in [batches] if isinstance(batches, Tensor) else batches:
        parts = batch if isinstance(batch, tuple | list) else [batch]
        if clean and len(parts) < 2:
            raise ValueError("clean=True needs batches of (noisy, clean) pairs")
        data = check_data(split_masked(parts[0], options.get("mask"))[0])
        y = parts[0].to(device)
        reference = check_like(parts[1], data, "the clean batch").to(device) if clean else None
        seed = int(draw_key(generator, torch.device("cpu")))
        for name, model in models.items():
            with naming(name):
                found = rows_of(*judge(model, y, seed, **options), reference, options.get("mask"))
            rows += [{"index": seen + i, "model": name, **row} for i, row in enumerate(found)]
        seen += len(y)
    if not rows:
        raise ValueError("batches is empty")
    return Evaluation(rows)
