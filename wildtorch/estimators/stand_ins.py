"""The error of a reconstructed image, from wild refits whose truth is a stand-in.

The data say nothing of the operator's null space, but a refit is a second problem whose truth is
known. That truth ``t`` is the pilot ``m``, turned as in the equivariant bootstrap (Tachella and
Pereyra, 2024), and shrunk, so that it holds detail where the operator is blind. Its data are
``A t`` plus wild noise. Let a star mark what is made of those, and let ``f`` be the solver's image:

    MSE = (|f - m|^2 + V) |f* - t|^2 / (|f* - m*|^2 + V*),    V* = |m* - t|^2

The first factor is the plug-in risk, which sees what the solver does with the real data. The second
is the ratio of the truth to the plug-in risk on the stand-ins. The pilot's error ``V`` is ``V*``,
scaled for the faint detail that ``m`` has more or less of than ``m*``.

Scoring on held-out measurements is another way to choose gamma. It serves only operators with a
mask, loses more in ``benchmarks/inverse.py``, and gains nothing when it is mixed with this one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch import constants
from wildtorch.estimators.diagnosis import correlation_of
from wildtorch.estimators.image_pilot import Pilot
from wildtorch.estimators.problem import Problem
from wildtorch.estimators.standard_errors import quantile
from wildtorch.linear import from_planes, planes_of, squared
from wildtorch.noise.frames import FrameNoise
from wildtorch.signs import cell_signs, make_signs, wild_keys
from wildtorch.tensors import box_mean, is_image, mean, per_item, smooth, tiny
from wildtorch.transfer import take

_EVEN_SHARE = 0.15  # of the pilot's error, which is spread over the whole image
_BLINDNESS_POWER = 0.75


class _Transform(NamedTuple):
    zoom: float  # by which the image shrinks
    transposed: bool
    shifts: tuple[float, float]  # as shares of the small image's sides


_TRANSFORMS = (_Transform(2.0, True, (0.8, 0.6)), _Transform(1.6, False, (0.6, 0.9)))


def _transformed(image: Tensor, by: _Transform) -> Tensor:
    """Shrink and shift an image, and fill its frame with mirror images."""
    planes = planes_of(image).mT if by.transposed else planes_of(image)
    planes = F.interpolate(planes, scale_factor=1 / by.zoom, mode="bicubic", antialias=True)
    for dim, shift in zip((-2, -1), by.shifts, strict=True):
        side = planes.shape[dim]
        places = torch.arange(image.shape[dim], device=image.device) + int(shift * side)
        places = places % (2 * side)
        planes = planes.index_select(dim, places.minimum(2 * side - 1 - places))
    return from_planes(planes, image).contiguous()


def _wild_noises(problem: Problem, prediction: Tensor) -> list[Tensor]:
    """Flip the signs of a residual, for each stand-in.

    A pilot absorbs more of the noise in some places than in others. So the residual is scaled to
    the variance map, as the wild bootstrap corrects for leverage; its tails stay its own.
    """
    y, noise, least = problem.y, problem.noise, tiny(problem.y)
    if isinstance(noise, FrameNoise):
        residual = noise.samples[:, : y.shape[1]]
    else:
        residual = y - prediction if problem.reference is None else problem.reference.residual
    residual = residual * (noise.variance > 0)
    residual = residual / smooth(residual.square(), 2).clamp(min=least).sqrt()
    residual = residual * smooth(noise.variance, 2).clamp(min=0).sqrt()
    energy = noise.mean_square / noise.share
    residual = residual * per_item(energy / mean(residual.square()).clamp(min=least), y).sqrt()

    def signs(keys: Tensor) -> Tensor:
        by_entry = make_signs(keys, y.shape[1:], y.dtype)
        if not is_image(y):
            return by_entry
        correlated = per_item(correlation_of(noise) > 0.5, y)
        return cell_signs(keys, y, constants.SIGN_BLOCK).where(correlated, by_entry)

    return [residual * signs(keys) for keys in wild_keys(problem.probe.keys, len(_TRANSFORMS)).T]


def _error_shape(pilot: Pilot, blindness: Tensor | float) -> Tensor:
    """Map the pilot's error, with a mean of 1, by its detail and by where the data say little."""

    def relative(x: Tensor) -> Tensor:
        return x / per_item(mean(x), x).clamp(min=tiny(x))

    detail = (relative(pilot.restored) + relative(pilot.faint)).mean(1, keepdim=True)
    detail = relative(box_mean(box_mean(detail, 3, (-2, -1)), 3, (-2, -1)))
    return relative((detail + _EVEN_SHARE) * blindness**_BLINDNESS_POWER)


class ImageAssessment(NamedTuple):
    """The statistics of an image, each (B,)."""

    mse: Tensor
    spread: Tensor  # the standard error of the logarithm of `mse`

    def bound(self, confidence: float) -> Tensor:
        """Add some standard errors to the logarithm."""
        return self.mse * (quantile(confidence) * self.spread).exp()


@dataclass(frozen=True)
class StandIns:
    """The problems on which every solver is refitted. In each list, the real one comes first."""

    data: list[Tensor]  # y, and A t plus wild noise
    references: list[Tensor]  # m and m*
    truths: list[Tensor]  # t, for the stand-ins alone
    scale: Tensor  # (K, B): V over V*, by each stand-in
    error_shape: Tensor  # the map of V, with a mean of 1

    @staticmethod
    def of(
        problem: Problem,
        predict: Callable[[Tensor], Tensor],
        solve: Callable[[Tensor], Pilot],
        blindness: Tensor | float = 1.0,
    ) -> "StandIns":
        """Make them with the operator, `predict`, from the image that `solve` reconstructs."""
        pilot = solve(problem.y)
        truths = [_transformed(pilot.image, by) for by in _TRANSFORMS]
        noises = _wild_noises(problem, predict(pilot.image))
        data = [predict(truth) + noise for truth, noise in zip(truths, noises, strict=True)]
        refits = list(map(solve, data))
        faint = torch.stack([mean(own.faint) for own in (pilot, *refits)]) + tiny(problem.y)
        scale = (faint[:1] / faint[1:]).clamp(0.1, 10) ** constants.FAINT_DETAIL_POWER
        images = [own.image for own in (pilot, *refits)]
        return StandIns([problem.y, *data], images, truths, scale, _error_shape(pilot, blindness))

    def _refits_error(self, items: Sequence[int]) -> Tensor:
        pairs = zip(self.references[1:], self.truths, strict=True)
        return torch.stack([mean(squared(take(m, items) - take(t, items))) for m, t in pairs])

    def error(self, items: Sequence[int]) -> Tensor:
        """Return ``V`` for some items."""
        return (take(self.scale.T, items).T * self._refits_error(items)).mean(0)

    def assess(self, items: Sequence[int], images: Sequence[Tensor]) -> ImageAssessment:
        """Estimate the MSE from a solver's `images` of each of the `data` of some items."""

        def distances(ours: Sequence[Tensor], others: Sequence[Tensor]) -> Tensor:
            pairs = zip(ours, others, strict=True)
            return torch.stack([mean(squared(a - take(b, items))) for a, b in pairs])

        distance, true = distances(images, self.references), distances(images[1:], self.truths)
        error, least = self.error(items), tiny(true)
        plug_in, on_stand_ins = distance[0] + error, distance[1:] + self._refits_error(items)
        mse = plug_in * true.mean(0) / on_stand_ins.mean(0).clamp(min=least)
        # The distance is observed, so the estimate is the surer the more of it that is.
        sure, unsure = constants.IMAGE_SPREAD
        return ImageAssessment(mse, sure + (unsure - sure) * error / plug_in.clamp(min=least))

    def error_map(self, image: Tensor, mse: Tensor) -> Tensor:
        """Map the plug-in risk, scaled so that its mean is the estimate."""
        error = per_item(self.error(range(len(image))), image) * self.error_shape
        shape = squared(image - self.references[0]) + error + tiny(mse)
        return shape * per_item(mse / mean(shape), shape)
