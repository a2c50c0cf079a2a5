"""The real pairs: which may be tuned on, how each is read, and the truth that it gives."""

from pathlib import Path

from common import centre, mse

import wildtorch as wt
from wildtorch.trials.cases import Pair

SETS = ("phone", "jpeg", "camera", "lowlight", "mri", "fluorescence")
# These references are shifted or differ in brightness, so part of their "error" is not noise.
FLAWED = ("confocal", "bacteria")
# Pairs whose names hold one of these shaped the simulators and the calibration. The others are
# held out; where a set has several scenes, they are other scenes.
_TUNING = {
    "phone": ("img26", "img27"),
    "jpeg": ("chair", "printer"),
    "camera": ("5dmark3", "d800_iso1600"),
    "lowlight": ("02", "10", "18", "22", "26", "30", "36"),
    "mri": ("z02", "z06", "z10", "z14"),
    "fluorescence": ("FISH", "BPAE_B", "BPAE_R", "fov001", "fov037"),
}


def listed(data: Path) -> list[str]:
    """Name the noisy half of every pair, within the data folder."""
    paths = (path for name in SETS + FLAWED for path in sorted(data.glob(f"real/{name}/*_noisy.*")))
    return [path.relative_to(data).as_posix() for path in paths]


def set_of(picture: str) -> str:
    return Path(picture).parent.name


def is_tuning(picture: str) -> bool:
    return any(part in Path(picture).name for part in _TUNING.get(set_of(picture), ()))


def read_pair(data: Path, picture: str, side: int | None) -> Pair:
    """Read a pair; a second noisy scan serves as the reference where there is no clean one."""
    y, twin = centre(wt.read_image(data / picture), side), data / picture.replace("_noisy", "_twin")
    if twin.exists():
        second = centre(wt.read_image(twin), side)
        return Pair(y, second, mse(y, second) / 2)
    clean = centre(wt.read_image(data / picture.replace("_noisy", "_clean")), side)
    white = y.max() if set_of(picture) == "bacteria" else 1  # it fills little of its 16 bits
    return Pair(y / white, clean / white)
