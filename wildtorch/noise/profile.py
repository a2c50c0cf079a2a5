"""A profile of one instrument: the noise network as adapted to it, and what its pairs have shown.

Its file is safetensors. The tensors are the whole network's, so that a profile does not depend on
the weights that a later release ships. All else is JSON in the file's metadata.
"""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from wildtorch import constants
from wildtorch.atomic import atomic
from wildtorch.blackbox.signature import Signature
from wildtorch.checks import check_confidence
from wildtorch.findings import Finding, Findings
from wildtorch.noise.blind import ImageNoise
from wildtorch.noise.description import Noise
from wildtorch.noise.network import NoiseNet
from wildtorch.noise.pilot import Hints
from wildtorch.noise.ranks import scenes_missing, scores_needed
from wildtorch.noise.statistics import Ranges
from wildtorch.noise.weights import SHIPPED, OwnWeights, Weights
from wildtorch.tables import calibration_text
from wildtorch.tensors import mean, over_channels

FORMAT_VERSION = 3
UNKNOWN_MODEL = "the test pictures do not tell the model from others"
_KEY = "wildtorch_profile"


class Corrections(NamedTuple):
    """What is fitted on pairs that the adapted network did not learn from."""

    error: float = 1.0  # a factor on the pilot's error V
    unseen: float = 0.0  # times the variance map, added to V; only some stored profiles have it
    energy: float = 0.0  # times the corrected V, added to the noise energy
    lead: float = 0.0  # the correlation of the model's and the truth's distances from the pilot
    sure_weight: float = constants.SURE_WEIGHT  # against the plug-in risk
    search_weight: float = 0.3  # the same, when the settings of one model are ranked
    usual_gap: float = 0.15  # between the two risks, as a share of the plug-in risk
    relative_se: float = 0.36  # of an estimated MSE
    noise_gap: float = 0.0  # the usual gap as a share of the variance; version 1 has none


def _corrected(noise: ImageNoise, by: Corrections) -> ImageNoise:
    error = (by.error * noise.residual_error).add_(over_channels(noise.variance), alpha=by.unseen)
    standard_error = by.relative_se * mean(error)
    return replace(
        noise,
        energy=noise.energy.add(error, alpha=by.energy),
        residual_error=error,
        error_se=standard_error,
        energy_se=standard_error,
    )


@dataclass(frozen=True, repr=False, eq=False)
class Profile:
    """What `calibrate` has learned of an instrument. Pass it as ``profile=``; print it for a table.

    Attributes
    ----------
    summary
        The figures of that table as plain values, which ``wildtorch calibrate --json`` prints:

        - ``pairs`` and ``scenes``, their numbers; ``partner``, ``"twin"`` or ``"reference"``; and
          ``adapted``, which is False if the shipped network was kept.
        - Of the guarantee, ``confidence``, ``guaranteed``, ``set_aside`` and ``pairs_needed``;
          ``assured_coverage``, what this profile covers with 90% probability; ``scenes_to_assure``,
          the scenes in all that would make that the confidence; and ``withheld``, why enough scenes
          have given no guarantee, or None.
        - ``before`` and ``after``, the table's lines, with ``regret``, ``psnr_error``, ``covers``,
          ``bound_ratio`` and ``pilot_gain``. ``held_out`` has the same for each pair, with the PSNR
          error's sign. ``held_out_by`` is ``"scene"``, or ``"picture"`` if there is only one scene.
        - For a solver, ``image`` takes the place of those. It has the measured ``psnr_error``,
          ``covers`` and ``bound_ratio``, and the conformal bound's ``guaranteed_ratio``.
    weights, corrections, channels, levels, signatures, scores, ranges, misses
        The network; the factors that were fitted for it; the pairs' numbers of channels, and their
        least and greatest noise level; what identifies the model; the conformal scores; the
        statistics of the noise in the scenes that gave those; and the shares of their pixels that
        limits of each width miss. They are for the library's own use.

    References
    ----------
    Lei et al., "Distribution-free predictive inference for regression", JASA 113(523), 2018.

    Examples
    --------
    >>> import wildtorch as wt
    >>> clean = torch.linspace(0, 1, 32).expand(2, 1, 32, 32)
    >>> noisy = clean + 0.1 * torch.randn(2, 1, 32, 32)
    >>> profile = wt.calibrate(noisy, clean=clean, model=lambda y: y, steps=8, progress=False)
    >>> profile.summary["pairs"], profile.pairs_needed(0.9) > 0
    (2, True)
    """

    weights: OwnWeights
    corrections: Corrections | None  # None if the weights are the shipped ones
    channels: tuple[int, ...]
    levels: tuple[float, float]
    signatures: tuple[Signature, ...]  # of the model, for each number of channels
    scores: dict[str, list[float]]  # by the procedure; one for each scene that was set aside
    summary: dict[str, Any]
    ranges: Ranges | None = None  # versions 1 and 2 have none
    misses: dict[str, list[float]] | None = None  # by the procedure; only clean pairs give them

    @property
    def adapted(self) -> bool:
        """Tell whether adapting helped; if not, the profile holds the shipped network."""
        return self.corrections is not None

    def guarantees(self, confidence: float = 0.95) -> bool:
        """Tell whether enough scenes were set aside for a guaranteed bound at `confidence`."""
        check_confidence(confidence)
        return any(len(own) >= scores_needed(confidence) for own in self.scores.values())

    def pairs_needed(self, confidence: float = 0.95) -> int:
        """Count the further pairs, each of a new scene, that such a guarantee would take.

        They go into a new calibration at that confidence, together with the present ones.
        """
        if self.guarantees(confidence):
            return 0
        if is_for_a_solver(self):
            return max(0, scores_needed(confidence) - int(self.summary["scenes"]))
        return scenes_missing(self.summary["scenes"], confidence)

    def _text(self) -> str:
        """Spell all but the weights. Later fields are left out at their defaults.

        So a profile of an earlier version keeps the digest by which resume records know it.
        """
        corrections = self.corrections and self.corrections._asdict()
        if corrections and not corrections["noise_gap"]:
            del corrections["noise_gap"]
        defaults = Signature._field_defaults
        fields = {
            "corrections": corrections,
            "channels": self.channels,
            "levels": self.levels,
            "scores": self.scores,
            "signatures": [
                {name: x for name, x in signature._asdict().items() if x != defaults.get(name)}
                for signature in self.signatures
            ],
            "summary": self.summary,
            **({"ranges": self.ranges} if self.ranges else {}),
            **({"misses": self.misses} if self.misses else {}),
        }
        return json.dumps(fields, allow_nan=False)

    @property
    def digest(self) -> str:
        """Return a hash of all that it holds."""
        return _checksum(self.weights.state, self._text())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as one safetensors file, whole or not at all."""
        with atomic(Path(path)) as file:
            file.write(encoded(self))

    def __repr__(self) -> str:
        return calibration_text(self.summary) if self.summary else "Profile()"


def is_for_a_solver(profile: Profile | None) -> bool:
    """Tell one that was calibrated on an inverse problem."""
    return profile is not None and "image" in profile.summary


def is_scored_by_an_earlier_release(profile: Profile | None) -> bool:
    """Tell one of version 1 or 2 with a guarantee, which holds only for the estimate of then."""
    return profile is not None and any(profile.scores.values()) and profile.ranges is None


def encoded(profile: Profile) -> bytes:
    """Return the content of its file."""
    from safetensors.numpy import save

    metadata = {
        "format_version": str(FORMAT_VERSION),
        "sha256": profile.digest,
        _KEY: profile._text(),
    }
    return save(profile.weights.state, metadata)


def misfits(profile: Profile, y: Tensor, noise: Noise, unit: float) -> Findings:
    """Find pictures that are plainly unlike the pairs; `unit` is 1 of `y` in the pairs' units."""
    level, (low, high) = unit * (noise.mean_square / noise.share).sqrt(), profile.levels
    far = (level * constants.OTHER_LEVEL < low) | (level > constants.OTHER_LEVEL * high)
    other = torch.full_like(far, y.shape[1] not in profile.channels)
    return {Finding.OTHER_CHANNELS: other, Finding.OTHER_LEVEL: far}


def check_profile(profile: object) -> None:
    """Refuse what is neither a profile nor None."""
    if profile is not None and not isinstance(profile, Profile):
        raise TypeError(
            f"profile must come from wildtorch.calibrate or wildtorch.load_profile(path), and not "
            f"be a {type(profile).__name__}"
        )


def weights_of(profile: Profile | None) -> Weights:
    """Return a profile's weights, or else the shipped ones."""
    return SHIPPED if profile is None else profile.weights


Network = Callable[[Tensor, bool | None], ImageNoise]  # from images and the user's `correlated`


def network_of(
    profile: Profile | None, estimate: Callable[[Tensor, Hints], ImageNoise], *, copies: bool = True
) -> Network:
    """Return `estimate` as it runs with the shipped network, or with that of a profile."""

    def network(y: Tensor, correlated: bool | None) -> ImageNoise:
        noise = estimate(y, Hints(correlated, copies, weights=weights_of(profile)))
        if profile is None or profile.corrections is None:
            return noise
        return _corrected(noise, profile.corrections)

    return network


def _checksum(arrays: dict[str, np.ndarray], text: str) -> str:
    found = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        found.update(name.encode() + arrays[name].tobytes())
    return found.hexdigest()


def _read(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    from safetensors import SafetensorError, safe_open

    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such profile")
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            names = file.keys() if _KEY in metadata else []
            return {name: file.get_tensor(name) for name in names}, metadata
    except (SafetensorError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or is no profile: {error}") from None


def _without_false_guarantee(profile: Profile) -> Profile:
    """Drop the scores that versions 1 and 2 kept for a signature of zeros, which fits any model."""
    if not profile.scores or any(any(signature.values) for signature in profile.signatures):
        return profile
    summary = profile.summary | {"guaranteed": False, "withheld": UNKNOWN_MODEL}
    return replace(profile, scores={}, summary=summary)


def load_profile(path: str | os.PathLike[str]) -> Profile:
    """Open a profile that `Profile.save` or ``wildtorch calibrate`` wrote. No code in it is run.

    Parameters
    ----------
    path
        Its safetensors file.

    Returns
    -------
    Profile
        It serves any device.

    Raises
    ------
    ValueError
        If the file is damaged, is no profile, or is of a later format than this release reads.

    Examples
    --------
    >>> import tempfile
    >>> import wildtorch as wt
    >>> clean = torch.linspace(0, 1, 32).expand(2, 1, 32, 32)
    >>> noisy = clean + 0.1 * torch.randn(2, 1, 32, 32)
    >>> made = wt.calibrate(noisy, clean=clean, model=lambda y: y, steps=8, progress=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     made.save(f"{folder}/scope.safetensors")
    ...     wt.load_profile(f"{folder}/scope.safetensors").summary == made.summary
    True
    """
    arrays, metadata = _read(Path(path))
    if _KEY not in metadata:
        raise ValueError(f"{path} is no profile; make one with wildtorch calibrate")
    version = metadata.get("format_version")
    if version not in [str(known) for known in range(1, FORMAT_VERSION + 1)]:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to version "
            f"{FORMAT_VERSION}; upgrade wildtorch"
        )
    if metadata.get("sha256") != _checksum(arrays, metadata[_KEY]):
        raise ValueError(f"{path} is damaged: its content does not match its checksum")
    with torch.device("meta"):
        expected = {name: tuple(x.shape) for name, x in NoiseNet().state_dict().items()}
    if {name: array.shape for name, array in arrays.items()} != expected:
        raise ValueError(f"{path} is damaged: its tensors are not those of the noise network")
    fields = json.loads(metadata[_KEY])
    profile = Profile(
        weights=OwnWeights(arrays),
        corrections=fields["corrections"] and Corrections(**fields["corrections"]),
        channels=tuple(fields["channels"]),
        levels=tuple(fields["levels"]),
        signatures=tuple(Signature(**own) for own in fields["signatures"]),
        scores=fields["scores"],
        summary=fields["summary"],
        ranges={name: tuple(ends) for name, ends in fields.get("ranges", {}).items()} or None,
        misses=fields.get("misses"),
    )
    return _without_false_guarantee(profile)
