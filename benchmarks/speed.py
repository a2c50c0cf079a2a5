"""Time and memory, beside the rivals. One pass is one FFDNet call on the whole image.

Run it on an idle machine. Each finished part is saved; run the same command again to resume.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import tifffile
import torch
from common import Denoiser, hardware, markdown, options, publish, sample_picture, seeded
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

import wildtorch as wt

Rows = list[list[str]]
SIGMA = 25 / 255


def noisy(side: int, device: str) -> Tensor:
    x = F.interpolate(sample_picture("camera"), min(side, 512), mode="area")
    x = x.tile(side // x.shape[2], side // x.shape[3])
    return wt.simulate.gaussian(x, SIGMA, generator=seeded(side)).to(device)


def seconds(work: Callable[[], object], device: str) -> float:
    wait = torch.accelerator.synchronize if device != "cpu" else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def race(jobs: list[Callable[[], object]], device: str, repeats: int) -> list[float]:
    """Return each job's median time, taking turns so that drift hits all alike."""
    rounds = [[seconds(job, device) for job in jobs] for _ in range(repeats)]
    return [median(times) for times in zip(*rounds, strict=True)]


class Timed:
    """FFDNet as a plain callable, which adds up the time spent inside it."""

    def __init__(self, device: str) -> None:
        net = wt.load_model("ffdnet")
        assert isinstance(net, torch.nn.Module)
        self.net, self.device, self.inside = net.to(device), device, 0.0

    def __call__(self, y: Tensor, gamma: float = SIGMA) -> Tensor:
        out: list[Tensor] = []
        self.inside += seconds(
            lambda: out.append(self.net(y, y.new_full((len(y),), gamma))), self.device
        )
        return out[0]

    def share_outside(self, work: Callable[[], object]) -> float:
        self.inside = 0.0
        total = seconds(work, self.device)
        return 1 - self.inside / total


def passes(args: argparse.Namespace) -> Rows:
    import rivals

    model, y = Timed(args.device), noisy(64 if args.quick else 512, args.device)
    grid = [SIGMA * 2 ** (k / 4 - 2) for k in range(16)]
    wt.estimate(model, y)
    jobs: list[Callable[[], object]] = [
        lambda: model(y),
        lambda: wt.select(model, y),
        lambda: wt.estimate(model, y),
    ]
    repeats = 1 if args.quick else 3
    one, select, estimate = race(jobs, args.device, repeats)
    outside = [median(model.share_outside(job) for _ in range(repeats)) for job in jobs[1:]]
    rows = [
        ["one pass, 512x512", f"{one:.2f} s", ""],
        ["`select`, 512x512", f"{select / one:.1f} passes", "10"],
        ["`estimate`, 512x512", f"{estimate / one:.1f} passes", "4"],
        ["outside the model: `select`, `estimate`", f"{outside[0]:.0%}, {outside[1]:.0%}", "10%"],
    ]

    def on_device(u: Tensor, gamma: float) -> Tensor:
        return model(u.to(args.device), gamma).cpu()

    sure = rivals.gaussian_sure(on_device, y.cpu(), SIGMA, 0.01)
    others: dict[str, Callable[[], object]] = {
        "deepinv's SURE, 16 gammas": lambda: list(map(sure, grid)),
        "`calibrate_denoiser`, 16 gammas": lambda: (
            rivals.calibration_losses(model, y, grid, False),
            model(y),
        ),
    }
    return rows + [
        [name, f"{seconds(job, args.device) / one:.1f} passes", ""] for name, job in others.items()
    ]


def large(args: argparse.Namespace) -> Rows:
    model, y = Timed(args.device), noisy(96 if args.quick else 2048, args.device)
    one, select = race([lambda: model(y), lambda: wt.select(model, y)], args.device, 1)
    return [["`select`, 2048x2048", f"{select / one:.1f} passes", "3"]]


def plain_loop(
    model: Denoiser, y: Tensor, rhos: list[float], draws: int
) -> list[tuple[Tensor, Tensor]]:
    fit, found = model(y), []
    for _ in range(draws):
        wild_noise = (torch.randint_like(y, 2) * 2 - 1) * (y - fit)
        for rho in rhos:
            shift = model(fit + rho * wild_noise) - fit
            found.append(((wild_noise * shift).mean(), shift.square().mean().sqrt()))
    return found


def batching(args: argparse.Namespace) -> Rows:
    model, rows, count = Timed(args.device), [], 2 if args.quick else 8
    rhos = torch.linspace(1, 1.4, count).tolist()

    def speedup(side: int) -> float:
        y = noisy(side, args.device)
        jobs: list[Callable[[], object]] = [
            lambda: plain_loop(model, y, rhos, count),
            lambda: wt.refit(model, y, rho=rhos, draws=count),
        ]
        loop, batched = race(jobs, args.device, 3 if side < 256 else 1)
        return loop / batched

    for side in (32,) if args.quick else (32, 64, 128, 256):
        rows.append(
            [
                f"`refit` 8x8 against a loop, {side}x{side}",
                f"{speedup(side):.2f} times",
                "2" if side == 32 else "0.95",
            ]
        )
    return [*rows, many_patches(model, "a float gamma", args)]


def many_patches(model: Denoiser, kind: str, args: argparse.Namespace) -> list[str]:
    y = noisy(128 if args.quick else 512, args.device)
    patches = y.unfold(2, 64, 64).unfold(3, 64, 64).reshape(-1, 1, 64, 64)
    jobs: list[Callable[[], object]] = [
        lambda: [wt.select(model, patch[None]) for patch in patches],
        lambda: wt.select(model, patches),
    ]
    each, together = race(jobs, args.device, 1)
    name = f"`select` on 64 images of 64x64 against one call each, {kind}"
    return [name, f"{each / together:.2f} times", "1.5"]


def tensor_gamma(args: argparse.Namespace) -> Rows:
    return [many_patches(Timed(args.device).net, "a tensor gamma", args)]


def child(*arguments: str) -> tuple[float, float]:
    """Run Python; return its seconds and its peak memory in GB.

    A process inherits its parent's peak, so a small one stands in between.
    """
    between = (
        "import resource, subprocess, sys; "
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", between, sys.executable, *arguments]))
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def save_photos(folder: Path, height: int, width: int, count: int = 1) -> None:
    folder.mkdir()
    x = sample_picture("astronaut")
    pixels = (wt.simulate.clipped(x, SIGMA, generator=seeded("photo"))[0] * 255).byte()
    pixels = pixels.tile(-(-height // 512), -(-width // 512))[:, :height, :width]
    for index in range(count):
        Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(folder / f"{index}.tif")


def denoise_photos(
    args: argparse.Namespace, height: int, width: int, count: int = 1
) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name:
        save_photos(Path(name) / "in", height, width, count)
        return child(
            "-m", "wildtorch", "denoise", f"{name}/in", "-o", f"{name}/out", "--device", args.device
        )


def denoise_stack(args: argparse.Namespace, pages: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name:
        tifffile.imwrite(
            f"{name}/in.tif", noisy(512, "cpu")[0].double().repeat(pages, 1, 1).numpy()
        )
        command = ["-m", "wildtorch", "denoise", f"{name}/in.tif", "-o", f"{name}/out.tif"]
        return child(*command, "--model", "tikhonov", "--device", args.device)


def photographs(args: argparse.Namespace) -> Rows:
    rows = []
    for height, width in [(64, 96)] if args.quick else [(2000, 3000), (4000, 6000)]:
        (taken, peak), megapixels = denoise_photos(args, height, width), height * width / 1e6
        figures = f"{taken:.0f} s ({taken / megapixels:.1f} s per megapixel), {peak:.2f} GB"
        rows.append([f"`wildtorch denoise`, {megapixels:g} megapixels, colour", figures, "4 GB"])
    return rows


def memory(args: argparse.Namespace) -> Rows:
    setup = "import torch, wildtorch as wt; m = wt.denoisers.tikhonov; "
    setup += f"y = torch.rand(1, 1, 512, 512, device='{args.device}'); "
    runs: dict[str, Callable[[int], tuple[float, float]]] = {
        "draws": lambda n: child("-c", setup + f"wt.refit(lambda y: m(y, 1.0), y, draws={2 * n})"),
        "candidates": lambda n: child(
            "-W", "ignore", "-c", setup + f"wt.select(m, y, gammas=range(1, {4 * n + 1}))"
        ),
        "files": lambda n: denoise_photos(args, 128, 128, n),
        "pages": lambda n: denoise_stack(args, 5 * n),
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
        times = [
            float(subprocess.check_output([sys.executable, "-c", timer + code]).split()[-1])
            for _ in range(3)
        ]
        rows.append([f"{name}, beyond torch", f"{median(times):.2f} s", "0.3 s"])
    return rows


def variants(args: argparse.Namespace) -> Rows:
    net, y = wt.pretrained().to(args.device), noisy(512, args.device)
    compiled = torch.compile(net)

    def in_bfloat16() -> Tensor:
        with torch.autocast(y.device.type, torch.bfloat16):
            return net(y, SIGMA)

    jobs: list[Callable[[], object]] = [
        lambda: net(y, SIGMA),
        in_bfloat16,
        lambda: compiled(y, SIGMA),
    ]
    compiling = race(jobs, args.device, 1)[2]
    plain, half, fused = race(jobs, args.device, 3)
    figures = f"{plain:.2f} s, {half:.2f} s, {fused:.2f} s after {compiling:.0f} s of compiling"
    return [["bundled network, 512x512: float32, bfloat16, `torch.compile`", figures, ""]]


PARTS = {
    part.__name__: part
    for part in (passes, large, batching, photographs, tensor_gamma, memory, startup, variants)
}


@torch.no_grad()
def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--part", action="append", choices=list(PARTS))
    args = parser.parse_args()
    folder, rows = args.out / f"speed-{args.device}{'-quick' * args.quick}", []
    folder.mkdir(parents=True, exist_ok=True)
    for name in args.part or list(PARTS)[: 4 if args.quick else None]:
        path = folder / f"{name}.json"
        if not path.exists():
            path.write_text(json.dumps(PARTS[name](args)))
        rows += json.loads(path.read_text())
    publish(
        args.out,
        "speed",
        rows,
        markdown(["", "measured", "target"], rows) + f"\n{hardware(args.device)}\n",
    )


if __name__ == "__main__":
    main()
