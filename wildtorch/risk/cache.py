"""A cache on the host for the noise estimates of images that come back every epoch."""

from collections import OrderedDict
from collections.abc import Hashable
from itertools import count

from wildtorch.noise.packed import Packed

_REMEMBERED = 2**17  # images whose last visit is known, although their estimates are not kept


class NoiseCache:
    """Holds at most `capacity` bytes, and prefers images that recur to those that do not.

    Evicting the least recently used entry would never give a hit on a validation set that is larger
    than the cache. So an image only displaces entries that have gone unused since its own last
    visit, as in LIRS (Jiang and Zhang, 2002), and one that is seen once displaces nothing.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity, self.used, self._clock = capacity, 0, count()
        # Both are ordered by the time of the last visit.
        self._kept: OrderedDict[Hashable, tuple[int, Packed]] = OrderedDict()
        self._passed: OrderedDict[Hashable, int] = OrderedDict()

    def get(self, image: Hashable) -> Packed | None:
        """Return an image's estimate, if it is kept."""
        if image not in self._kept:
            return None
        _, packed = self._kept.pop(image)
        self._kept[image] = next(self._clock), packed
        return packed

    def admits(self, image: Hashable, size: int, *, likely_to_recur: bool) -> bool:
        """Note a visit of an image that is not kept, and make room for it if it deserves that."""
        last_visit = self._passed.pop(image, None)
        while last_visit is not None and self._kept and self.used + size > self.capacity:
            stalest, (visit, packed) = next(iter(self._kept.items()))
            if visit > last_visit:
                break
            del self._kept[stalest]
            self.used -= packed.row.nbytes
        if self.used + size <= self.capacity and (likely_to_recur or last_visit is not None):
            return True
        self._passed[image] = next(self._clock)
        if len(self._passed) > _REMEMBERED:
            self._passed.popitem(last=False)
        return False

    def put(self, image: Hashable, packed: Packed) -> None:
        """Keep an estimate in memory of its own, which is not page-locked, if it fits."""
        if image not in self._kept and self.used + packed.row.nbytes <= self.capacity:
            self._kept[image] = next(self._clock), Packed(packed.fields, packed.row.clone())
            self.used += packed.row.nbytes
