"""The scoreboard's cases, and the measurements on each."""

import itertools
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from common import (
    NOISES,
    TUNING,
    centre,
    denoiser,
    kair_dncnn,
    mse,
    oracle,
    remembering,
    sample_picture,
    seeded,
)
from torch import Tensor
from torch.nn import functional as F

import wildtorch as wt

FAMILIES = ("gaussian", "student-6", "student-3", "band", "poisson", "clipped", "correlated")
DENOISERS = ("pretrained", "tv", "ffdnet", "wavelet", "pnp")
NETWORKS = ("pretrained", "ffdnet", "pnp")
CONFIDENCES = (0.8, 0.95, 0.99)
LEVELS = (15, 25, 50)
# A fair gamma for each family, in units of the noise level.
_TYPICAL = {"pretrained": 1.0, "pnp": 1.0, "ffdnet": 1.0, "tv": 0.75, "wavelet": 0.35}


@dataclass(frozen=True)
class Case:
    suite: str
    picture: str  # a path within the data folder, or one of scikit-image's names
    noise: str
    level: int  # of 255
    denoiser: str
    side: int | None = 256
    rivals: bool = False


def plan(data: Path | None, *, quick: bool, tuning: bool, full: bool) -> list[Case]:
    """List the cases. Unless `full`, levels and denoisers rotate over pictures and noises."""
    if quick:
        return [
            Case("select", "camera", "poisson", 25, "tv", 64, True),
            Case("select", "astronaut", "gaussian", 25, "pretrained", 48, True),
            Case("local", "camera", "band", 25, "tv", 96),
            Case("compare", "coins", "student-6", 25, "all", 48),
        ]

    def files(pattern: str) -> list[str]:
        return (
            []
            if tuning or not data
            else sorted(str(p.relative_to(data)) for p in data.glob(pattern))
        )

    pictures = list(TUNING) if tuning else files("test/*/*.png")
    cases = []
    for (i, picture), (j, noise) in itertools.product(enumerate(pictures), enumerate(FAMILIES)):
        level, model = LEVELS[(i + j) % 3], DENOISERS[(i + 2 * j) % 5]
        for one in itertools.product(LEVELS, DENOISERS) if full else [(level, model)]:
            rivals = full or (model != "pnp" and (model == "wavelet" or (i + j) % 2 == 0))
            cases.append(Case("select", picture, noise, *one, rivals=rivals))
        if full or (i + j) % 4 == 0:
            cases.append(
                Case("select", picture, noise, (5, 10)[(i + j) // 4 % 2], DENOISERS[j % 4])
            )
        if noise != "correlated" and (full or (i + j) % 3 == 0):
            cases.append(Case("compare", picture, noise, LEVELS[(i + 2 * j) // 3 % 3], "all"))
    for i, picture in enumerate(pictures):
        for j, noise in enumerate(("band", "ramp", "gaussian")):
            if full or (i + j) % 3 == 0:
                cases.append(Case("local", picture, noise, LEVELS[i // 3 % 3], NETWORKS[i % 2]))
    for (i, picture), (j, noise) in itertools.product(
        enumerate(files("test/set12/*.png")), enumerate(("gaussian", "student-6", "band"))
    ):
        cases += [Case("set12", picture, noise, LEVELS[(i + j) % 3], m, None) for m in NETWORKS[:2]]
    for picture, model in itertools.product(files("real/*/*_noisy.*"), DENOISERS[:3]):
        cases.append(
            Case("real", picture, "real", 0, model, None, rivals=full or model != "ffdnet")
        )
    return cases


def _pair(case: Case, data: Path | None) -> tuple[Tensor, Tensor]:
    """Return the noisy and the clean image."""
    if case.picture in TUNING or data is None:
        clean = sample_picture(case.picture, case.side)
    elif case.noise == "real":
        y, clean = (
            wt.read_image(data / case.picture.replace("noisy", kind)) for kind in ("noisy", "clean")
        )
        return (y / y.max(), clean / y.max()) if y.max() < 0.25 else (y, clean)
    else:
        clean = centre(wt.read_image(data / case.picture), case.side)
    generator = seeded(case.picture, case.noise, case.level)
    return NOISES[case.noise](clean, case.level / 255, generator=generator), clean


def _judged(risk: wt.Risk, clean: Tensor) -> dict[str, Any]:
    maps = (risk.error_map, (risk.denoised - clean).square())
    coarse = torch.stack([F.avg_pool2d(m.mean(1), 8).flatten() for m in maps])
    return {
        "true": mse(risk.denoised, clean),
        "mse": risk.mse.item(),
        "bound": risk.bound.item(),
        "warnings": risk.warnings,
        "map_correlation": coarse.corrcoef()[0, 1].item(),
    }


def _select(case: Case, y: Tensor, clean: Tensor) -> dict[str, Any]:
    model = remembering(denoiser(case.denoiser, y.shape[1]))
    chosen = wt.select(model, y, generator=seeded(case))
    gamma = chosen.gamma.item()
    result = _judged(chosen.risk, clean)
    result.update(gamma=gamma, tried=len(chosen.tried[0]))
    result["bounds"] = [
        wt.estimate(lambda u: model(u, gamma), y, confidence=c, generator=seeded(case)).bound.item()
        for c in CONFIDENCES
    ]

    def error(g: float) -> float:
        return mse(model(y, g), clean)

    best = oracle(error, gamma)
    result |= {"oracle_gamma": best, "oracle": error(best)}
    if case.suite == "local":
        local = wt.select(model, y, local=True, generator=seeded(case))
        result["local"] = _judged(local.risk, clean)
    if case.rivals:
        import rivals

        found = rivals.choices(
            model,
            y,
            clean,
            chosen.denoised,
            noise=case.noise,
            level=case.level / 255,
            best=best,
            is_network=case.denoiser in NETWORKS,
        )
        result["others"] = {
            name: {"true": error(g), "mse": guess} for name, (g, guess) in found.items()
        }
        result["oracle"] = min(result["oracle"], *(r["true"] for r in result["others"].values()))
    return result


def _compare(case: Case, y: Tensor, clean: Tensor, data: Path | None) -> dict[str, Any]:
    def at(name: str) -> Any:
        return lambda u: denoiser(name, y.shape[1])(u, _TYPICAL[name] * case.level / 255)

    models = {name: at(name) for name in DENOISERS}
    if data is not None and y.shape[1] == 1:
        models["dncnn"] = kair_dncnn(data / "weights" / "dncnn_25.pth")
    comparison = wt.compare(models, y, generator=seeded(case))
    return {
        "pick": comparison.best[0],
        "models": {n: _judged(r, clean) for n, r in comparison.risks.items()},
    }


@torch.no_grad()
def measure(case: Case, data: Path | None) -> dict[str, Any]:
    """Run one case. Only the oracle, the truth and the rivals told so see the clean image."""
    y, clean = _pair(case, data)
    result = _compare(case, y, clean, data) if case.suite == "compare" else _select(case, y, clean)
    return {"case": asdict(case), **result}
