"""Figures. None is tied to pyplot or to a display."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from torch import Tensor

from wildtorch.results import Risk, Sweep, leading, spelled

_MOST_PANELS, _MOST_LINES = 16, 8
_LARGEST_SHOWN = 768


class Choice(Protocol):
    """What the figures show of a `wildtorch.Selection`."""

    @property
    def gamma(self) -> Tensor: ...
    @property
    def params(self) -> Mapping[str, Any]: ...
    @property
    def risk(self) -> Risk: ...
    @property
    def gamma_map(self) -> Tensor: ...
    @property
    def blend(self) -> Tensor | None: ...
    @property
    def tried(self) -> Sequence[Sequence[Mapping[str, Any]]]: ...


class Single(Protocol):
    """What a single frame would have said, where there are more."""

    @property
    def risk(self) -> Risk: ...
    @property
    def selection(self) -> Choice | None: ...
    @property
    def checked(self) -> float: ...


class Risks(Protocol):
    """The estimated and the true MSE against gamma."""

    @property
    def gammas(self) -> Sequence[float]: ...
    @property
    def estimated(self) -> Sequence[float]: ...
    @property
    def true(self) -> Sequence[float]: ...


Traced = tuple[Mapping[str, Any], Risks | None]  # a benchmark's row, and its curves if it has gamma


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Show in a notebook, also when pyplot was never imported."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def _printable(name: str) -> str:
    """Escape what no font draws: control characters, and the bytes of a name that is not UTF-8."""
    return "".join(x if x.isprintable() else x.encode("unicode_escape").decode() for x in name)


def _log_axes(ax: Axes, x: Sequence[float], y: Sequence[float]) -> None:
    for axis, set_scale, values in ((ax.xaxis, ax.set_xscale, x), (ax.yaxis, ax.set_yscale, y)):
        if min(values) > 0 and max(values) > 4 * min(values):
            set_scale("log")
            if max(values) < 300 * min(values):
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
        else:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _lines(selection: Choice, item: int, main: str) -> dict[str, list[dict[str, Any]]]:
    """Group the candidates that worked by their other values, or else by their named choices."""
    tried = [dict(own) for own in selection.tried[item] if math.isfinite(own["score"])]
    others = [name for name in selection.params if name != main]
    choices = [name for name in others if isinstance(selection.params[name], list)]
    for names in (others, choices, []):
        lines: dict[str, list[dict[str, Any]]] = {}
        for own in tried:
            label = ", ".join(f"{name}={spelled(own[name])}" for name in names)
            lines.setdefault(_printable(label) or "candidates", []).append(own)
        if len(lines) <= _MOST_LINES:
            break
    return lines


def draw_curve(ax: Axes, selection: Choice, item: int, unit: float = 1.0) -> None:
    """Draw one item's candidates against gamma, joining those that differ in nothing else."""
    main = leading(selection.params)
    is_named = isinstance(selection.params[main], list)
    place: Callable[[Any], Any] = str if is_named else float
    points = []
    for label, tried in _lines(selection, item, main).items():
        own = sorted((place(x[main]), unit * x["score"]) for x in tried)
        rests = {repr([x[name] for name in selection.params if name != main]) for x in tried}
        style = "o" if is_named or len(rests) > 1 else "o-"
        ax.plot(*zip(*own, strict=True), style, markersize=4, label=label)
        points += own
    gamma = place(selection.params[main][item] if is_named else selection.gamma[item].item())
    mse, bound = (unit * value[item].item() for value in (selection.risk.mse, selection.risk.bound))
    ax.plot([gamma, gamma], [mse, bound], ":", color="C3")
    chosen = f"chosen: {spelled(gamma)}"
    if selection.blend is not None and (share := selection.blend[item].item()) > 0:
        ax.plot(
            gamma,
            min(y for _, y in points),
            "o",
            color="C3",
            fillstyle="none",
            markersize=10,
            label=chosen,
        )
        chosen = f"blended with {share:.0%} of the reference"
    elif selection.gamma_map[item].amin() < selection.gamma_map[item].amax():
        chosen = f"gamma varied around {spelled(gamma)}"
    ax.plot(gamma, mse, "*", color="C3", markersize=13, label=chosen)
    ax.plot(
        gamma, bound, "_", color="C3", markersize=13, label=f"{selection.risk.confidence:.0%} bound"
    )
    if not is_named:
        _log_axes(ax, *zip(*points, strict=True))
    ax.set(xlabel=main, ylabel="MSE")
    ax.legend(fontsize=8, frameon=False)


def _panels(items: int, title: str) -> tuple[Figure, list[Axes]]:
    """Make a panel for each item, or for the first sixteen."""
    count = min(items, _MOST_PANELS)
    columns = min(count, 4)
    rows = math.ceil(count / columns)
    figure = _Figure((4.4 * columns, 3.4 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, item + 1) for item in range(count)]
    for item, ax in enumerate(axes):
        ax.set_title(f"item {item} of {items}" if count > 1 else title)
    return figure, axes


def curves_figure(selection: Choice) -> Figure:
    """Draw each item's candidates."""
    figure, axes = _panels(len(selection.tried), "estimated risk")
    for item, ax in enumerate(axes):
        draw_curve(ax, selection, item)
    return figure


def bounds_figure(sweep: Sweep) -> Figure:
    """Draw each item's bounds, (B, G, R), with the least of each curve marked."""
    gammas, rho, bound = sweep.gammas, sweep.rho, sweep.bound
    figure, axes = _panels(len(bound), "the wild bound")
    order = gammas.argsort()
    x = gammas[order].tolist()
    for item, ax in enumerate(axes):
        curves = bound[item, order].T.tolist()
        for scale, y in zip(rho.tolist(), curves, strict=True):
            least = [y.index(min(y))]
            ax.plot(x, y, "*-", markersize=13, markevery=least, label=f"rho = {scale:.3g}")
        if sweep.matched_bound is not None:
            place = sweep.matched_gamma[item].item(), sweep.matched_bound[item].item()
            ax.plot(*place, "Dk", label=f"matched: rho = {sweep.matched_rho[item].item():.3g}")
        _log_axes(ax, x, [value for y in curves for value in y if math.isfinite(value)])
        ax.set(xlabel="gamma", ylabel="wild bound on the MSE")
        ax.legend(fontsize=8, frameon=False)
    return figure


def _pixels(image: Tensor, whole: bool) -> np.ndarray:
    """Shrink a map by striding; crop a picture instead, since shrinking hides its noise."""
    height, width = image.shape[1:]
    if whole:
        stride = math.ceil(max(height, width) / _LARGEST_SHOWN)
        image = image[:, ::stride, ::stride]
    else:
        top, left = (max(0, side - _LARGEST_SHOWN) // 2 for side in (height, width))
        image = image[:, top : top + _LARGEST_SHOWN, left : left + _LARGEST_SHOWN]
    array = image.float().cpu().numpy()
    return array.transpose(1, 2, 0) if len(array) == 3 and not whole else array.mean(0)


def _draw_single(ax: Axes, selection: Choice, unit: float) -> None:
    if list(selection.params) != ["gamma"] or isinstance(selection.params["gamma"], list):
        return  # several parameters make no curve
    tried = sorted((own["gamma"], unit * own["score"]) for own in selection.tried[0])
    points = [point for point in tried if math.isfinite(point[1])]
    ax.plot(*zip(*points, strict=True), ".--", color="0.5", label="single frame")
    ax.plot(
        selection.gamma.item(), unit * selection.risk.mse.item(), "*", color="0.5", markersize=10
    )


def report_figure(
    y: Tensor,
    risk: Risk,
    selection: Choice | None,
    *,
    title: str,
    scale: float = 1.0,
    units: str = "the file's units",
    truth: tuple[Sequence[float], Sequence[float]] | None = None,
    single: Single | None = None,
) -> Figure:
    """Draw the first item: noisy, denoised, error map and risk curve.

    The model has seen values from about 0 to 1, which `scale` takes to the `units`.
    """
    maps = {
        f"estimated error (RMS),\nin {units}": (
            scale * _pixels(risk.error_map[0], True) ** 0.5,
            "magma",
        )
    }
    if selection is not None and selection.gamma_map[0].amin() < selection.gamma_map[0].amax():
        maps["gamma"] = (_pixels(selection.gamma_map[0], True), "viridis")
    count = 2 + len(maps) + (selection is not None)
    figure = _Figure((3.7 * count, 4.0), dpi=110, layout="constrained")
    axes = iter(figure.subplots(1, count))
    crop = " (centre)" if max(y.shape[2:]) > _LARGEST_SHOWN else ""
    result = f"denoised{crop}: {risk.psnr[0].item():.2f} dB estimated"
    noisy = f"noisy{crop}: noise of {scale * risk.noise_var[0].item() ** 0.5:.3g},\nin {units}"
    for name, image in ((noisy, y), (result, risk.denoised)):
        ax = next(axes)
        ax.imshow(_pixels(image[0], False).clip(0, 1), cmap="gray", vmin=0, vmax=1)
        ax.set_title(name, fontsize=11)
        ax.set_axis_off()
    for name, (values, colours) in maps.items():
        ax = next(axes)
        shown = ax.imshow(values, cmap=colours, vmin=0, vmax=np.quantile(values, 0.995) or 1)
        figure.colorbar(shown, shrink=0.75)
        ax.set_title(name, fontsize=11)
        ax.set_axis_off()
    if selection is not None:
        ax = next(axes)
        if truth is not None:
            ax.plot(truth[0], [scale**2 * v for v in truth[1]], color="0.6", label="true MSE")
        if single is not None and single.selection is not None:
            _draw_single(ax, single.selection, scale**2)
        draw_curve(ax, selection, 0, scale**2)
        # The bound's line takes the middle of the valley, so the legend needs room above it.
        axis = ax.yaxis.get_transform()
        low, high = axis.transform(ax.get_ylim())
        ax.set_ylim(top=axis.inverted().transform([high + 0.4 * (high - low)])[0])
        ax.set(
            xlabel=f"{ax.get_xlabel()}, for values scaled to 0..1",
            ylabel=f"MSE, in {units} squared",
        )
        ax.set_title("risk curve", fontsize=11)
    title = _printable(title)
    if single is not None:
        said, least = single.risk.psnr.item(), 1e-38
        checked = said + 10 * math.log10(
            max(single.risk.mse.item(), least) / max(single.checked, least)
        )
        title += f"\nthe single-frame estimate says {said:.2f} dB of its own choice, "
        title += f"which the frames put at {checked:.2f} dB"
    figure.suptitle(title, parse_math=False)
    return figure


def ranking_figure(means: Mapping[str, Mapping[str, float]]) -> Figure:
    """Draw each model's mean estimated PSNR, with its bound and any truth."""
    figure = _Figure((7, 1.6 + 0.45 * len(means)), dpi=110, layout="constrained")
    ax = figure.add_subplot()
    places = range(len(means))
    least, likely = ([m[key] for m in means.values()] for key in ("bound_psnr", "psnr"))
    ax.hlines(places, least, likely, color="C0")
    for key, marker, label in (
        ("psnr", "oC0", "estimate"),
        ("bound_psnr", "|C0", "bound"),
        ("single_psnr", "+C7", "single frame"),
        ("true_psnr", "xC3", "truth"),
    ):
        if all(key in m for m in means.values()):
            ax.plot([m[key] for m in means.values()], places, marker, markersize=8, label=label)
    ax.set_yticks(places, list(map(_printable, means)), parse_math=False)
    ax.set(xlabel="mean PSNR (dB)", ylim=(len(means) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def calibration_figure(summary: Mapping[str, Any]) -> Figure:
    """Draw each held-out pair's figures before and after adapting."""
    panels = {
        "regret": ("PSNR lost against the best gamma (dB)", 0),
        "psnr_error": ("estimated less true PSNR (dB)", 0),
        "bound_ratio": ("bound / true MSE", 1),
        "pilot_gain": ("the pilot's lead over the model (dB)", 0),
    }
    panels = {key: own for key, own in panels.items() if summary["after"][key] is not None}
    figure = _Figure((3.5 * len(panels), 3.6), dpi=110, layout="constrained")
    for ax, (key, (title, level)) in zip(
        figure.subplots(1, len(panels)), panels.items(), strict=True
    ):
        for pair in summary["held_out"]:
            ax.plot(["before", "after"], [pair["before"][key], pair["after"][key]], "o-", alpha=0.7)
        ax.axhline(level, color="0.5", linewidth=0.8)
        ax.margins(x=0.2)
        ax.set_title(title, fontsize=10)
    kept = "" if summary["adapted"] else "; adapting did not help, so the shipped network is kept"
    figure.suptitle(f"one line for each pair that was held out{kept}", fontsize=11)
    return figure


def _draw_trial(ax: Axes, traced: Traced, colour: str) -> None:
    row, risks = traced
    if risks is None:
        ax.axhline(row["true_mse"], color=colour, label=_printable(row["model"]))
        ax.axhline(row["mse"], color=colour, linestyle="--")
        return
    ax.plot(risks.gammas, risks.true, color=colour, label=_printable(row["model"]))
    ax.plot(risks.gammas, risks.estimated, "--", color=colour)
    ax.plot(row["oracle_gamma"], row["oracle_mse"], "o", color=colour, fillstyle="none")
    ax.plot(row["gamma"], row["mse"], "*", color=colour, markersize=11)
    ax.plot([row["gamma"]] * 2, [row["mse"], row["bound"]], ":_", color=colour)


def trials_figure(panels: Mapping[str, Sequence[Traced]], picture: str) -> Figure:
    """Draw the true and the estimated risk of each model, with a panel for each noise."""
    figure, axes = _panels(len(panels), "")
    for ax, (title, models) in zip(axes, panels.items(), strict=False):
        for index, traced in enumerate(models):
            _draw_trial(ax, traced, f"C{index}")
        if risks := [own for _, own in models if own is not None]:
            _log_axes(ax, [g for r in risks for g in r.gammas], [e for r in risks for e in r.true])
        ax.set(title=title, xlabel="gamma", ylabel="MSE")
    for text in axes[0].legend(fontsize=8, frameon=False).get_texts():
        text.set_parse_math(False)
    key = "solid: truth, dashed: estimate\nstar: choice and its bound, circle: oracle"
    figure.suptitle(f"{_printable(picture)}\n{key}", fontsize=10, parse_math=False)
    return figure
