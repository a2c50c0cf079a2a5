"""``wildtorch evaluate``."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wildtorch.cli.judge import Judge, Judged
from wildtorch.cli.ranking import Contender, rank
from wildtorch.cli.repeats import Repeats
from wildtorch.io.files import Opened


def _contender(judge: Judge) -> Contender:
    def parts(
        source: Opened, _: Path, index: int, page: np.ndarray, repeats: Repeats | None
    ) -> Iterator[Judged]:
        sheet = source.picture.sheets[index]
        return (judge(page, sheet, part, repeats) for part in judge.parts(page, sheet))

    return parts


def run(args: argparse.Namespace) -> int:
    """Rank the models."""
    return rank({spec: _contender(Judge(spec, args)) for spec in args.model}, args, "model")
