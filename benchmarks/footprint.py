"""The parts of the speed benchmark that need a process of their own: memory, and the command."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import tifffile
from common import sample_picture
from PIL import Image
from torch.nn import functional as F

import wildtorch as wt
from wildtorch.trials.noises import seeded

Rows = list[list[str]]
SIGMA = 25 / 255

# Runs the command, and then prints the seconds spent in the model and the pixels that it took.
_WATCHED = """
import sys, time, torch
from wildtorch.cli.main import main
from wildtorch.denoisers import GradientStep

forward, totals = GradientStep.forward, [0.0, 0]

def watched(self, x, gamma):
    wait = (lambda: None) if x.is_cpu else torch.accelerator.synchronize
    wait()
    start = time.perf_counter()
    out = forward(self, x, gamma)
    wait()
    totals[:] = totals[0] + time.perf_counter() - start, totals[1] + x[:, 0].numel()
    return out

GradientStep.forward = watched
code = main(sys.argv[1:])
print(*totals)
sys.exit(code)
"""
# A process inherits its parent's peak, so this small one stands in between.
_BETWEEN = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def child(*arguments: str) -> tuple[float, float, list[str]]:
    """Run Python; return its seconds, its peak memory in GB and the words that it printed."""
    start = time.perf_counter()
    command = [sys.executable, "-c", _BETWEEN, sys.executable, *arguments]
    *words, peak = subprocess.check_output(command, text=True).split()
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, int(peak) * unit / 1e9, words


def _denoise_photos(
    args: argparse.Namespace, size: tuple[int, int], noise: str = "white", count: int = 1
) -> tuple[float, float, list[str]]:
    x = sample_picture("astronaut")
    if noise == "camera":
        y = wt.simulate.camera(F.interpolate(x, 1024, mode="bicubic"), 0.04, generator=seeded(0))
    else:
        y = wt.simulate.clipped(x, SIGMA, generator=seeded("photo"))
    pixels = (y[0].clamp(0, 1) * 255).round().byte()
    pixels = pixels.tile(*(-(-side // y.shape[2]) for side in size))[:, : size[0], : size[1]]
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "in").mkdir()
        for index in range(count):
            Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(f"{name}/in/{index}.tif")
        command = ["denoise", f"{name}/in", "-o", f"{name}/out", "--device", args.device]
        return child("-c", _WATCHED, *command)


def _denoise_stack(args: argparse.Namespace, pages: int) -> tuple[float, float, list[str]]:
    y = wt.simulate.gaussian(sample_picture("camera"), SIGMA, generator=seeded("stack"))
    with tempfile.TemporaryDirectory() as name:
        tifffile.imwrite(f"{name}/in.tif", y[0].double().repeat(pages, 1, 1).numpy())
        command = ["-m", "wildtorch", "denoise", f"{name}/in.tif", "-o", f"{name}/out.tif"]
        return child(*command, "--model", "tikhonov", "--device", args.device)


def photographs(args: argparse.Namespace) -> Rows:
    """Here a pass is the bundled network's time for as many pixels as the picture has."""
    rows, size = [], (64, 96) if args.quick else (4000, 6000)
    pixels = size[0] * size[1]
    for noise in ("white",) if args.quick else ("white", "camera"):
        taken, peak, words = _denoise_photos(args, size, noise)
        inside, images = float(words[-2]), int(words[-1]) / pixels
        figures = f"{images:.2f} images, {taken / inside * images:.2f} passes ({taken:.0f} s)"
        name = f"`wildtorch denoise`, {pixels / 1e6:.2g} megapixels, colour, {noise} noise"
        rows.append([name, f"{figures}, {peak:.2f} GB", "2 passes, 3 GB"])
    return rows


def memory(args: argparse.Namespace) -> Rows:
    setup = "import torch, wildtorch as wt; m = wt.denoisers.tikhonov; "
    setup += f"y = torch.rand(1, 1, 512, 512, device='{args.device}'); "

    def call(code: str) -> tuple[float, float, list[str]]:
        return child("-W", "ignore", "-c", setup + code)

    runs: dict[str, Callable[[int], tuple[float, float, list[str]]]] = {
        "draws": lambda n: call(f"wt.refit(lambda y: m(y, 1.0), y, draws={2 * n})"),
        "candidates": lambda n: call(f"wt.select(m, y, gammas=range(1, {4 * n + 1}))"),
        "gammas of `sweep`": lambda n: call(f"wt.sweep(m, y, gammas=range(1, {2 * n + 1}))"),
        "files": lambda n: _denoise_photos(args, (128, 128), count=n),
        "pages": lambda n: _denoise_stack(args, 5 * n),
    }
    return [
        [f"peak memory with ten times the {name}", f"{run(10)[1] / run(1)[1]:.2f} times", "1.2"]
        for name, run in runs.items()
    ]


def startup(args: argparse.Namespace) -> Rows:
    rows = []
    for name, code in (
        ("`import wildtorch`", "import wildtorch"),
        ("`wildtorch --help`", "from wildtorch.cli.main import main; main(['--help'])"),
    ):
        timer = "import atexit, sys, time, torch; t = time.perf_counter(); "
        timer += "atexit.register(lambda: print(time.perf_counter() - t)); "
        times = [float(child("-c", timer + code)[2][-1]) for _ in range(3)]
        rows.append([f"{name}, beyond torch", f"{median(times):.2f} s", "0.3 s"])
    return rows
