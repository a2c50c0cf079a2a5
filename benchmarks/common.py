"""What the benchmarks share: options, pictures, denoisers, oracles and output."""

import argparse
import json
import math
import platform
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from skimage import data as samples
from skimage.restoration import denoise_wavelet
from torch import Tensor

import wildtorch as wt

Denoiser = Callable[..., Tensor]

NOISES: dict[str, Callable[..., Tensor]] = {
    "gaussian": wt.simulate.gaussian,
    "student-6": wt.simulate.student_t,
    "student-3": partial(wt.simulate.student_t, df=3),
    "band": wt.simulate.band,
    "poisson": wt.simulate.poisson_gaussian,
    "clipped": wt.simulate.clipped,
    "correlated": wt.simulate.correlated,
    "ramp": wt.simulate.ramp,
}
# scikit-image's pictures: every constant of the estimator was set on these, never on the test sets.
TUNING = ("camera", "astronaut", "coins", "chelsea", "brick", "coffee", "gravel", "rocket", "moon",
          "immunohistochemistry")  # fmt: skip


def options(doc: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the data folder; see docs/scoreboard.md")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for results")
    parser.add_argument("--quick", action="store_true", help="a tiny run that needs no data")
    return parser


def data_folder(args: argparse.Namespace) -> Path:
    if args.data is None or not args.data.is_dir():
        raise SystemExit("pass --data FOLDER (see docs/scoreboard.md), or --quick")
    return args.data


def seeded(*names: object) -> torch.Generator:
    return torch.Generator().manual_seed(zlib.crc32(repr(names).encode()))


def centre(x: Tensor, side: int | None) -> Tensor:
    if side is None:
        return x
    top, left = (max(0, size - side) // 2 for size in x.shape[2:])
    return x[..., top : top + side, left : left + side].contiguous()


def sample_picture(name: str, side: int | None = None) -> Tensor:
    pixels = torch.tensor(getattr(samples, name)()) / 255
    return centre(torch.atleast_3d(pixels).permute(2, 0, 1)[None], side)


def kair_dncnn(path: Path) -> Denoiser:
    """Build Zhang's grey DnCNN, whose output is not clamped."""
    layers: list[torch.nn.Module] = []
    for before, after in zip([1, *[64] * 16], [*[64] * 16, 1], strict=True):
        layers += [torch.nn.Conv2d(before, after, 3, padding=1), torch.nn.ReLU()]
    net = torch.nn.ModuleDict({"model": torch.nn.Sequential(*layers[:-1])})
    net.load_state_dict(torch.load(path, weights_only=True))
    return lambda y: y - net["model"](y)


@cache
def denoiser(name: str, channels: int) -> Denoiser:
    """Return ``model(y, gamma)`` for a float gamma."""
    if name == "wavelet":
        return wt.from_numpy(
            denoise_wavelet, "sigma", method="VisuShrink", wavelet="db4", wavelet_levels=3
        )
    model = wt.load_model(name, channels=channels)
    if isinstance(model, torch.nn.Module):
        model.to(memory_format=torch.channels_last)  # the same results, sooner
    return lambda y, gamma: model(y, y.new_full((len(y),), gamma))


def remembering(model: Denoiser) -> Denoiser:
    """Reuse the output of a call that was made before; rivals and oracles repeat many."""
    outputs: dict[tuple[Any, ...], Tensor] = {}

    def call(y: Tensor, *gamma: float) -> Tensor:
        key = (hash(y.numpy().tobytes()), y.shape, *(f"{g:.6g}" for g in gamma))
        if key not in outputs:
            outputs[key] = model(y, *gamma)
        return outputs[key].clone()

    return call


def mse(a: Tensor, b: Tensor) -> float:
    return (a - b).square().mean().item()


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio)


def minimise(score: Callable[[float], float], start: float, ratio: float, reach: int = 12) -> float:
    """Walk downhill from `start` on a grid of that `ratio`, then fit a parabola in log gamma."""
    at = cache(lambda k: score(start * ratio**k))
    best = 0
    side = 1 if at(1) < at(0) else -1
    while abs(ahead := best + side * (1 + abs(best) // 2)) <= reach and at(ahead) < at(best):
        best = ahead
    while abs(best) < reach and (step := min((-1, 0, 1), key=lambda s: (at(best + s), abs(s)))):
        best += step
    bend = at(best - 1) - 2 * at(best) + at(best + 1)
    offset = (at(best - 1) - at(best + 1)) / (2 * bend) if bend > 0 else 0.0
    return start * ratio ** (best + max(-1.0, min(1.0, offset)))


def oracle(error: Callable[[float], float], start: float) -> float:
    """Return the gamma of least true error; it is never worse than `start`."""
    error = cache(error)
    return min((minimise(error, start, 1.08, 40), start), key=error)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return (
            ("-" if math.isnan(value) else f"{value:.2f}")
            if isinstance(value, float)
            else str(value)
        )

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines) + "\n"


def hardware(device: str = "cpu") -> str:
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else platform.machine()
    return f"{name}, {torch.get_num_threads()} thread(s), torch {torch.__version__}"


def publish(folder: Path, name: str, results: Any, text: str, figure: Figure | None = None) -> None:
    """Write a benchmark's JSON, table and figure, and print the table."""
    folder.mkdir(parents=True, exist_ok=True)
    record = {"format_version": 1, "hardware": hardware(), "results": results}
    (folder / f"{name}.json").write_text(json.dumps(record))
    (folder / f"{name}.md").write_text(text)
    if figure is not None:
        figure.savefig(folder / f"{name}.png", dpi=90)
    print(text)
