"""A command's files, shared out among the ranks."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from wildtorch.cli.judge import ModelError
from wildtorch.cli.output import complain, json_line, say
from wildtorch.cli.ranks import joined
from wildtorch.selection.evaluate import Row


class Outcome(NamedTuple):
    """What all ranks found."""

    rows: list[Row]  # in the order of the files
    failed: int
    speaks: bool  # whether this is the rank that sums up


def share_out(sources: list[Path], work: Callable[[Path], list[Row]], *, json: bool) -> Outcome:
    """Do `work` on this rank's files, and gather; one that fails does not stop the others."""
    found: dict[int, list[Row] | None] = {}
    with joined() as ranks:
        share = range(ranks.rank, len(sources), ranks.count)
        for place in tqdm(share, unit="file", leave=False, disable=True if ranks.rank else None):
            try:
                found[place] = rows = work(sources[place])
            except ModelError:
                raise
            except Exception as error:
                complain(error, sources[place])
                found[place], rows = None, []
            for row in rows if json else ():
                say(json_line(row))
        for other in ranks.gather(found):
            found |= other
    in_order = [row for place in sorted(found) for row in found[place] or ()]
    return Outcome(in_order, sum(own is None for own in found.values()), ranks.rank == 0)
