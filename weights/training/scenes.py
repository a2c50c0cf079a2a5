"""The clean scenes behind the pilot's examples."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from weights.training import generated, sharp
from weights.training.generated import field, gallery
from weights.training.pictures import Rng, cut, find, load_pictures, log_uniform, sample_crop
from wildtorch.simulate.laws import blurred

# How often each kind of scene comes up, by the instrument that looks at it.
MIXES = {
    "any": {"photo": 43, "aliased": 12, "screen": 4, "texture": 13, "leaves": 5, "text": 7,
            "drawing": 4, "cells": 10, "organs": 1, "phone": 2, "net": 3, "lattice": 2, "points": 2,
            "voxels": 1},
    "camera": {"photo": 60, "screen": 3, "texture": 5, "leaves": 4, "text": 4, "drawing": 2,
               "phone": 19, "net": 3},
    "microscope": {"cells": 60, "photo": 20, "texture": 5, "lattice": 7, "points": 8},
    "scanner": {"organs": 40, "photo": 30, "cells": 12, "texture": 5, "voxels": 7, "strata": 6},
    "echo": {"photo": 35, "strata": 20, "organs": 15, "leaves": 12, "texture": 8, "cells": 5,
             "points": 5},
    "electrons": {"lattice": 45, "cells": 20, "photo": 15, "texture": 10, "points": 10},
    "sharp": {"net": 20, "lattice": 10, "points": 16, "voxels": 16, "texture": 10, "aliased": 12,
              "photo": 10, "screen": 3, "text": 3},
}  # fmt: skip
_SHARP = ("phone", "aliased", "voxels")  # never enlarged
_MEASURED = ("cells", "organs", "lattice", "points", "voxels", "strata")  # they keep their tones


class Scenes:
    """The pictures of the ``train*`` folders, and generated ones."""

    def __init__(self, data: Path) -> None:
        photographs = find(data / "train") + find(data / "train-more", "gb82_*.png")
        noisy = find(data / "train-phone", "*_noisy.png")
        clean = [path.with_name(path.name.replace("_noisy", "_clean")) for path in noisy]
        self.pictures = {
            "photo": load_pictures(photographs, 3, (1.0, 1.0, 0.7, 0.5)),
            "screen": load_pictures(find(data / "train-more", "screen_*.png"), 3, (1.0,)),
            "phone": load_pictures(clean, 3, (1.0,)),
            "texture": gallery(generated.texture, 400),
            "leaves": gallery(generated.leaves, 60),
            "text": gallery(generated.text, 150),
            "drawing": gallery(generated.drawing, 60),
            "cells": gallery(generated.cells, 300),
            "organs": gallery(generated.organs, 100),
            "net": gallery(sharp.net, 150),
            "lattice": gallery(sharp.lattice, 150),
            "points": gallery(sharp.points, 150),
            "voxels": gallery(sharp.voxels, 60),
            "strata": gallery(sharp.strata, 100),
        }
        # As the planes of a mosaic are: their finest detail looks like noise.
        large = (x for x in self.pictures["photo"] if min(x.shape[1:]) >= 512)
        self.pictures["aliased"] = [x[:, ::2, ::2] for x in large]
        shots = zip(load_pictures(noisy, 3, (1.0,)), self.pictures["phone"], strict=True)
        self.phone_pairs = [torch.cat(pair) for pair in shots]

    def draw(self, instrument: str, side: int, rng: Rng, *, soft: float = 0.0) -> Tensor:
        """Cut an RGB scene; with the chance `soft` it is enlarged, as real pixels are soft."""
        kinds, shares = zip(*MIXES[instrument].items(), strict=True)
        kind = rng.choice(kinds, p=[share / sum(shares) for share in shares])
        zoom = log_uniform(rng, 1.2, 4) if rng.random() < soft and kind not in _SHARP else 1
        crop = cut if kind in _MEASURED else sample_crop
        x = crop(self.pictures[kind], round(side / zoom), rng)
        if zoom > 1:
            x = F.interpolate(x[None], (side, side), mode="bicubic")[0]
            x = blurred(x, rng.uniform(0.1, 0.4) * zoom)
        elif kind == "photo" and rng.random() < 0.15:
            x = x + rng.uniform(0, 1) * (x - blurred(x, 1.0))
        if rng.random() < 0.03:
            x = x.mean() + rng.uniform(0, 0.1) * field(rng, side, 4, side=side).expand_as(x)
        return x.clamp(0, 1)
