"""Rank models over a whole data set."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.traits import has_strength
from wildtorch.checks import check_data, check_like, split_masked
from wildtorch.evaluation import Evaluation
from wildtorch.results import Risk, Row, Selection
from wildtorch.risk.choice import Prepared
from wildtorch.risk.estimate import estimate_with
from wildtorch.risk.problem import Options
from wildtorch.selection.blend import PilotWeight
from wildtorch.selection.compare import check_models, naming
from wildtorch.selection.search import candidates_of
from wildtorch.selection.select import Tuning, select_with
from wildtorch.tensors import tiny
from wildtorch.wild.signs import draw_key

# The usual keys of dictionary batches, the most telling first; a plural counts too.
_NOISY_KEYS = ("noisy", "lq", "input", "image", "img", "pixel_value")
_CLEAN_KEYS = ("clean", "gt", "target", "reference", "label")
_FIGURES = ("mse", "bound", "psnr", "optimism", "standard_error")


def seeded_for_all(y: Tensor, options: Options, seed: int) -> Prepared:
    """Fix the signs, so that all models share them and one noise estimate."""
    return Prepared(y, replace(options, generator=torch.Generator().manual_seed(seed)))


def tune_or_estimate(
    model: Model, prepared: Prepared, tuning: Tuning
) -> tuple[Risk, Selection | None]:
    """Tune a model that has a strength, and just measure one that has none."""
    if has_strength(model):
        selection, _ = select_with(model, prepared, tuning)  # its risk carries the warnings
        return selection.risk, selection
    if tuning.candidates or tuning.local or tuning.blend or tuning.criterion == "bound":
        raise ValueError("this model has no gamma to choose or to vary")
    return estimate_with(model, prepared, tuning.rho), None


def _sorted_options(given: dict[str, Any]) -> tuple[Options, Tuning]:
    """Sort the keywords of `select` by what they set."""
    names = ("criterion", "rho", "local", "pooled")
    own = {name: given.pop(name) for name in names if name in given}
    blend: PilotWeight | None = "auto" if given.pop("blend", False) else None
    tuning = Tuning(candidates_of(given.pop("gammas", None)), blend=blend, **own)
    return Options(**given), tuning


def _rows_of(
    risk: Risk, selection: Selection | None, clean: Tensor | None = None, mask: Tensor | None = None
) -> list[Row]:
    """List each item's figures as plain numbers."""
    columns = {name: getattr(risk, name) for name in _FIGURES}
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


def _entry(batch: Mapping[Any, Any], key: str | None, usual: Sequence[str], option: str) -> Any:
    """Return the entry that is named, or else the only tensor, or else that of a usual name."""
    tensors = [name for name, value in batch.items() if isinstance(value, Tensor)]
    by_name = {str(name).lower().removesuffix("s"): name for name in tensors}
    if key is None and len(tensors) == 1:
        return batch[tensors[0]]
    key = next((by_name[name] for name in usual if name in by_name), None) if key is None else key
    if key not in batch:
        cause = "no usual key" if key is None else f"no key {key!r}"
        raise ValueError(
            f"the batch has {cause} among its tensors {tensors}; name one with {option}="
        )
    return batch[key]


def _unpacked(batch: Any, key: str | None, clean: bool | str) -> tuple[Tensor, Tensor | None]:
    """Return a batch's noisy images, and its clean ones if they are wanted."""
    if isinstance(batch, Mapping):
        noisy = _entry(batch, key, _NOISY_KEYS, "key")
        rest = {name: value for name, value in batch.items() if value is not noisy}
        name = clean if isinstance(clean, str) else None
        return noisy, _entry(rest, name, _CLEAN_KEYS, "clean") if clean else None
    if key is not None or isinstance(clean, str):
        raise TypeError(f"a key needs batches that are dictionaries, not {type(batch).__name__}")
    parts = batch if isinstance(batch, tuple | list) else [batch]
    if clean and len(parts) < 2:
        raise ValueError("clean=True needs batches of (noisy, clean) pairs")
    return parts[0], parts[1] if clean else None


def evaluate(
    models: Mapping[str, Model],
    batches: Iterable[Any],
    *,
    clean: bool | str = False,
    key: str | None = None,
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
        Noisy tensors (B, C, H, W), or tuples that start with one, as torchvision's data sets give;
        or dictionaries, as MONAI's do.
    clean
        Report the truth beside the estimate. The reference is the second entry of each tuple. In a
        dictionary it is the entry that `clean` names, or else the only other tensor, or else
        ``"clean"``, ``"gt"``, ``"target"``, ``"reference"`` or ``"label"``.
    key
        The noisy entry of a dictionary. By default it is the only tensor, or else ``"noisy"``,
        ``"lq"``, ``"input"``, ``"image"``, ``"img"`` or ``"pixel_values"``.
    device
        Where to move each batch. The models must be there already.
    generator, **options
        As in `select`. All models share the signs and the noise estimate.

    Returns
    -------
    Evaluation
        One row of plain numbers for each image and model, their `means` and the `ranking`.

    References
    ----------
    Ramani, Blu and Unser, "Monte-Carlo SURE: a black-box optimization of regularization parameters
    for general denoising algorithms", IEEE Transactions on Image Processing 17(9), 2008.

    Examples
    --------
    >>> import wildtorch as wt
    >>> loader = torch.utils.data.DataLoader(0.1 * torch.randn(4, 1, 32, 32), batch_size=2)
    >>> wt.evaluate({"none": lambda y: y, "half": lambda y: y / 2}, loader).ranking
    ['half', 'none']
    """
    check_models(models)
    shared, tuning = _sorted_options(options)
    rows: list[Row] = []
    seen = 0
    for batch in [batches] if isinstance(batches, Tensor | Mapping) else batches:
        noisy, truth = _unpacked(batch, key, clean)
        data = check_data(split_masked(noisy, shared.mask)[0])
        y = noisy.to(device)
        reference = None if truth is None else check_like(truth, data, "the clean batch").to(device)
        prepared = seeded_for_all(y, shared, int(draw_key(generator, torch.device("cpu"))))
        for name, model in models.items():
            with naming(name):
                risk, selection = tune_or_estimate(model, prepared, tuning)
            found = _rows_of(risk, selection, reference, shared.mask)
            if shared.profile is not None:
                proved = zip(found, risk.guaranteed.tolist(), strict=True)
                found = [row | {"guaranteed": holds} for row, holds in proved]
            rows += [{"index": seen + i, "model": name, **row} for i, row in enumerate(found)]
        seen += len(y)
    if not rows:
        raise ValueError("batches is empty")
    return Evaluation(rows)
