"""The clean scenes behind the pilot's examples."""

from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F

from weights.training import generated
from weights.training.generated import field, gallery
from weights.training.pictures import Rng, cut, find, load_pictures, log_uniform, sample_crop
from wildtorch.simulate.laws import blurred

# How often each kind of scene comes up, by the instrument that looks at it.
MIXES = {
    "any": {"photo": 45, "aliased": 14, "screen": 3, "texture": 12, "leaves": 5, "text": 4,
            "drawing": 3, "cells": 11, "organs": 1, "phone": 2},
    "camera": {"photo": 62, "screen": 3, "texture": 5, "leaves": 4, "text": 4, "drawing": 2,
               "phone": 20},
    "microscope": {"cells": 70, "photo": 25, "texture": 5},
    "scanner": {"organs": 45, "photo": 35, "cells": 15, "texture": 5},
}  # fmt: skip
_SHARP = ("phone", "aliased")  # never enlarged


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
            "text": gallery(generated.text, 60),
            "drawing": gallery(generated.drawing, 60),
            "cells": gallery(generated.cells, 300),
            "organs": gallery(generated.organs, 100),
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
        crop = cut if kind in ("cells", "organs") else sample_crop
        x = crop(self.pictures[kind], round(side / zoom), rng)
        if zoom > 1:
            x = F.interpolate(x[None], (side, side), mode="bicubic")[0]
            x = blurred(x, rng.uniform(0.1, 0.4) * zoom)
        elif kind == "photo" and rng.random() < 0.15:
            x = x + rng.uniform(0, 1) * (x - blurred(x, 1.0))
        if rng.random() < 0.03:
            x = x.mean() + rng.uniform(0, 0.1) * field(rng, side, 4, side=side).expand_as(x)
        return x.clamp(0, 1)
