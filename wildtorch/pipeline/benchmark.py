"""Add noise to clean pictures, tune and assess models blindly, and set the truth beside that."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from wildtorch import simulate
from wildtorch.api.estimate import estimate
from wildtorch.api.select import select
from wildtorch.core.reference import naming
from wildtorch.denoisers import pretrained
from wildtorch.estimators.similarity import true_ssim
from wildtorch.findings import code_of
from wildtorch.io.files import read_image
from wildtorch.pipeline.config import Config
from wildtorch.pipeline.judging import Denoiser
from wildtorch.pipeline.ledger import Ledger
from wildtorch.pipeline.paths import check_figure_path, find_inputs, render
from wildtorch.pipeline.rows import as_csv, psnr_of
from wildtorch.plots import Traced, report_figure, trials_figure
from wildtorch.precision import measuring
from wildtorch.results import Row
from wildtorch.tensors import LEAST_SIDE
from wildtorch.trials.cases import NOISES, SAMPLES, STANDARD, Pair, portrait, seeded
from wildtorch.trials.trial import Trial, curves, trial

_LEVELS = (15.0, 25.0, 50.0)  # of 255
DEMO_LEVEL = 30


def _read(path: Path, axes: str | None, crop: int | None) -> Tensor:
    """Read a picture's pages on the scale of its type, unless it fills little of that or more."""
    clean = read_image(path, axes=axes)
    if not 0.25 <= clean.max() <= 1 or clean.min() < 0:
        clean = read_image(path, scale="data", axes=axes)
    if crop:
        top, left = (max(0, side - crop) // 2 for side in clean.shape[2:])
        clean = clean[..., top : top + crop, left : left + crop]
    if min(clean.shape[2:]) < LEAST_SIDE:
        raise ValueError(f"too small; the least size is {LEAST_SIDE}x{LEAST_SIDE}")
    return clean.contiguous()


def _figures(found: Trial, pair: Pair) -> Row:
    risk, best, notes = found.risk, found.oracle_mse, found.risk.item_warnings[0]
    return {
        "gamma": found.selection and found.selection.gamma.item(),
        "oracle_gamma": found.oracle_gamma,
        "regret": None if best is None else max(0.0, psnr_of(best) - psnr_of(found.true_mse)),
        "psnr": risk.psnr.item(),
        "true_psnr": psnr_of(found.true_mse),
        "mse": risk.mse.item(),
        "bound": risk.bound.item(),
        "true_mse": found.true_mse,
        "oracle_mse": best,
        "confidence": risk.confidence,
        "warnings": list(notes),
        "warning_codes": [code_of(note) for note in notes],
        "ssim": risk.ssim.item(),
        "true_ssim": true_ssim(risk, pair.reference).item(),
    }


class BenchmarkJob:
    """A `Job` that tries models under every noise and level; without pictures, on three samples."""

    def __init__(
        self,
        clean: Sequence[Path],
        specs: Sequence[str],
        config: Config,
        *,
        noises: Sequence[str] = (),
        levels: Sequence[float] = (),
        crop: int | None = None,
    ) -> None:
        self.sources = list(find_inputs(clean)) if clean else list(map(Path, SAMPLES))
        self._ledger = Ledger(config, self.sources if clean else [], specs)
        self._ledger.claim(config.csv, config.report)
        if unknown := [name for name in noises if name not in NOISES]:
            raise ValueError(f"unknown noise {unknown[0]!r}; use one of {', '.join(STANDARD)}")
        self._config, self._are_files, self._crop = config, bool(clean), crop
        self._noises, self._levels = noises, list(dict.fromkeys(levels or _LEVELS))
        self._denoisers = [Denoiser(spec, config) for spec in dict.fromkeys(specs)]
        self._panels: dict[str, list[Traced]] = {}  # the risk curves of the first picture
        self._title = ""

    def _pairs(self, clean: Tensor, name: str) -> Iterator[tuple[str, float, Pair]]:
        usual = [noise for noise in STANDARD if noise != "camera" or clean.shape[1] in (1, 3)]
        for noise, level in itertools.product(dict.fromkeys(self._noises or usual), self._levels):
            generator = seeded(self._config.seed, name, noise, level)
            yield noise, level, Pair.simulated(clean, noise, level / 255, generator)

    def _page(self, clean: Tensor, name: str, panels: dict[str, list[Traced]] | None) -> list[Row]:
        rows, config, drawn = [], self._config, sorted(self._levels)[(len(self._levels) - 1) // 2]
        options = {name: getattr(config, name) for name in ("confidence", "criterion", "rho")}
        options["reference"] = reference = config.reference and config.reference(clean.shape[1])
        for noise, level, pair in self._pairs(clean.to(config.device), name):
            for denoiser in self._denoisers:
                model = denoiser.model(clean.shape[1])
                with naming(f"model {denoiser.name!r}"):
                    found = trial(model, pair, seeded(config.seed), **options)
                    row = {"model": denoiser.name, "noise": noise, "level": level}
                    row |= _figures(found, pair)
                    if panels is not None and level == drawn:
                        gamma, signs = found.oracle_gamma, seeded(config.seed)
                        own = curves(model, pair, signs, gamma, reference) if gamma else None
                        panels.setdefault(f"{noise}, {level:g}/255", []).append((row, own))
                rows.append(row)
        return rows

    def process(self, source: Path) -> list[Row]:
        """Return a row for each page, noise, level and model."""
        config = self._config
        pages = (
            _read(source, config.axes, self._crop) if self._are_files else SAMPLES[source.name]()
        )
        rows: list[Row] = []
        for index, clean in enumerate(pages.split(1)):
            panels: dict[str, list[Traced]] | None = (
                {} if config.report and not self._panels else None
            )
            place = {"file": str(source), "page": index, "pages": len(pages)}
            rows += [place | row for row in self._page(clean, f"{source.name}{index}", panels)]
            if panels:
                self._panels, self._title = panels, source.name
        return rows

    def finish(self, rows: list[Row]) -> None:
        """Save the CSV file and the picture of the risk curves."""
        config = self._config
        with self._ledger.writing() as staged:
            if rows and config.csv:
                staged.write(config.csv, as_csv(rows))
            if config.report and self._panels:
                figure = trials_figure(self._panels, self._title)
                staged.write(config.report, render(figure, config.report))


def demo_path(given: Path | None, force: bool) -> Path:
    """Name the demo's picture; by default that is a name which is still free."""
    names = (Path(f"wildtorch-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
    return given or next(name for name in names if force or not name.exists())


@measuring
def demo(path: Path, config: Config) -> dict[str, tuple[float, float]]:
    """Denoise a photograph blindly and draw it; return gamma and MSE by estimate and by truth."""
    check_figure_path(path)
    ledger = Ledger(config)
    ledger.claim(path)
    clean, generator = portrait().to(config.device), torch.Generator().manual_seed(config.seed)
    y = simulate.poisson_gaussian(clean, DEMO_LEVEL / 255, generator=generator)
    net = pretrained(channels=3).to(config.device)
    same_signs = generator.clone_state()
    chosen = select(net, y, generator=generator)

    gamma, risk = chosen.gamma.item(), chosen.risk
    wild = estimate(lambda u: net(u, gamma), y, rho="auto", generator=same_signs)
    gammas = [gamma * 1.05**k for k in (-9, -7, -5, -3, -2, -1, 0, 1, 2, 3, 5, 7, 9)]
    truth = [(net(y, g) - clean).square().mean().item() for g in gammas]
    true, least = truth[gammas.index(gamma)], min(truth)
    title = "Chosen from the noisy image alone. "
    title += f"True PSNR {psnr_of(true):.2f} dB, oracle {psnr_of(least):.2f} dB"
    figure = report_figure(
        y, risk, chosen, title=title, scale=255, units="8-bit levels", truth=(gammas, truth)
    )
    with ledger.writing() as staged:
        staged.write(path, render(figure, path))
    return {
        "estimate": (gamma, risk.mse.item()),
        "95% bound": (gamma, risk.bound.item()),
        f"95% wild bound, rho {wild.rho.item():.2f}": (gamma, wild.bound.item()),
        "truth": (gamma, true),
        "oracle's choice": (gammas[truth.index(least)], least),
    }
