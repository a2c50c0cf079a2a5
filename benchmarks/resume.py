"""Run many cases in several processes, saving each at once so that a rerun resumes."""

import hashlib
import json
import multiprocessing
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

Work = Callable[[Any], dict[str, Any]]


def _path(folder: Path, case: object) -> Path:
    return folder / f"{hashlib.sha256(repr(case).encode()).hexdigest()[:16]}.json"


def _run(work: Work, folder: Path, case: object) -> None:
    path = _path(folder, case)
    path.with_suffix(".partial").write_text(json.dumps(work(case)))
    path.with_suffix(".partial").replace(path)


def run_all(work: Work, cases: Sequence[Any], folder: Path, workers: int) -> list[dict[str, Any]]:
    """Return the record of each case."""
    folder.mkdir(parents=True, exist_ok=True)
    pending = [case for case in cases if not _path(folder, case).exists()]
    print(f"{len(cases) - len(pending)} of {len(cases)} cases are already done")
    run = partial(_run, work, folder)
    if workers > 1:
        with multiprocessing.get_context("spawn").Pool(
            workers, torch.set_num_threads, (1,)
        ) as pool:
            list(tqdm(pool.imap_unordered(run, pending), total=len(pending), disable=None))
    else:
        for case in tqdm(pending, disable=None):
            run(case)
    return [json.loads(_path(folder, case).read_text()) for case in cases]
