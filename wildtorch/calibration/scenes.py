"""Tell which pairs show one scene, since those must not vouch for each other.

Two pictures are of one scene if they overlap, as frames of one view and random crops do; if they
meet edge to edge, as tiles do; or if they are pages of one file. Crops that lie apart cannot be
told from separate scenes.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import torch
from torch import Tensor
from torch.nn import functional as F

from wildtorch.calibration.pairs import Pair
from wildtorch.tensors import box_mean, tiny

_SIDE = 128  # pixels, to which the largest picture is reduced
_LEAST_OVERLAP = 400  # pixels
_SAME = 0.35  # the correlation of their detail
_BY_CHANCE = 26  # over the root of the overlap: a correlation that unrelated detail does not reach
_ASIDE = (-8, -5, -3, -2, 2, 3, 5, 8)  # pixels along an edge
_STRIP = 2  # rows at an edge
_SEAM = 1.6, 0.7  # the most times the step between strips, and the variation along them


def _detail(view: Tensor) -> Tensor:
    """Keep the finer detail at one contrast, without the level and upright lines that all share."""
    band = box_mean(view, 3, (0, 1))
    for dim in (0, 1):
        band = band - box_mean(band, 11, (dim,))
    energy = box_mean(band.square(), 9, (0, 1))
    band = band / (energy + 1e-3 * energy.mean() + tiny(view)).sqrt()
    return band / band.square().mean().sqrt().clamp(min=tiny(view))


def _overlapping(views: Sequence[Tensor]) -> Iterator[tuple[int, int]]:
    """Correlate the detail of every two pictures, at every shift."""
    size = [2 * max(view.shape[dim] for view in views) for dim in (0, 1)]
    details = list(map(_detail, views))
    spectra, powers, areas = (
        torch.stack([torch.fft.rfft2(x, size) for x in maps])
        for maps in (details, [x.square() for x in details], map(torch.ones_like, views))
    )

    def shifted_sums(first: Tensor, second: Tensor) -> Tensor:
        sums: Tensor = torch.fft.irfft2(first * second.conj(), size)
        return sums

    for i in range(len(views) - 1):
        later = slice(i + 1, None)
        overlap = shifted_sums(areas[i], areas[later])
        energy = shifted_sums(powers[i], areas[later]) + shifted_sums(areas[i], powers[later])
        correlation = 2 * shifted_sums(spectra[i], spectra[later]) / energy.maximum(overlap)
        limit = (_BY_CHANCE * overlap.clamp(min=1).rsqrt()).clamp(_SAME, 0.9)
        found = ((overlap > _LEAST_OVERLAP) & (correlation > limit)).flatten(1).any(1)
        yield from ((i, i + 1 + j) for j in found.nonzero().flatten().tolist())


def _continues(first: Tensor, second: Tensor) -> bool:
    """Tell whether `second` goes on where the last row of `first` ends."""
    if first.shape[1] != second.shape[1]:
        return False
    strips = torch.cat([first[-2 * _STRIP :], second[: 2 * _STRIP]]).unflatten(0, (4, -1)).mean(1)
    strips = box_mean(strips, 5, (1,))
    before, seam, after = strips.diff(dim=0).abs().mean(1).tolist()
    variation = (strips - strips.mean(1, keepdim=True)).abs().mean().item()
    if seam >= min(_SEAM[0] * (before + after) / 2, _SEAM[1] * variation):
        return False
    # Like scenes have like edges too, but those seldom fit best just as they lie.
    return all(seam < (strips[1] - strips[2].roll(shift)).abs().mean() for shift in _ASIDE)


def _meet(a: Tensor, b: Tensor) -> bool:
    return any(_continues(*own) for own in ((a, b), (b, a), (a.T, b.T), (b.T, a.T)))


def scenes_of(pairs: Sequence[Pair]) -> list[list[Pair]]:
    """Group the pairs, in the order of their first members."""
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    views = [pair.view[0, 0].cpu().double() for pair in pairs]
    cell = -(-max(side for view in views for side in view.shape) // _SIDE)
    small = [F.avg_pool2d(view[None], cell, ceil_mode=True)[0] for view in views]
    groups = DisjointSet(range(len(pairs)))
    for i, j in _overlapping([(x - x.mean()).div(x.std() + tiny(x)).float() for x in small]):
        groups.merge(i, j)
    for i, j in combinations(range(len(pairs)), 2):
        in_one_file = pairs[i].file is not None and pairs[i].file == pairs[j].file
        if not groups.connected(i, j) and (in_one_file or _meet(views[i], views[j])):
            groups.merge(i, j)
    return [[pairs[index] for index in group] for group in sorted(map(sorted, groups.subsets()))]
