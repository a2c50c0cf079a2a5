"""Score the blind default call against oracles and rivals, on every kind of noise.

    python benchmarks/scoreboard.py --data FOLDER --workers 2

Each finished case is saved at once; run the same command again to resume.
"""

import hashlib
import json
import multiprocessing
from functools import partial
from pathlib import Path

import torch
from cases import Case, measure, plan
from common import data_folder, options, publish
from tables import report
from tqdm import tqdm


def record_path(folder: Path, case: Case) -> Path:
    return folder / f"{hashlib.sha256(repr(case).encode()).hexdigest()[:16]}.json"


def run_case(case: Case, data: Path | None, folder: Path) -> None:
    path = record_path(folder, case)
    path.with_suffix(".partial").write_text(json.dumps(measure(case, data)))
    path.with_suffix(".partial").replace(path)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument(
        "--suite", action="append", choices=("select", "set12", "local", "compare", "real")
    )
    parser.add_argument("--tuning", action="store_true", help="use the tuning pictures instead")
    parser.add_argument("--full", action="store_true", help="cross every level with every denoiser")
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    args = parser.parse_args()
    data = None if args.quick or args.tuning else data_folder(args)
    cases = plan(data, quick=args.quick, tuning=args.tuning, full=args.full)
    cases = [case for case in cases if not args.suite or case.suite in args.suite]
    folder = args.out / "scoreboard-cases"
    folder.mkdir(parents=True, exist_ok=True)
    pending = [case for case in cases if not record_path(folder, case).exists()]
    print(f"{len(cases) - len(pending)} of {len(cases)} cases are already done")
    run = partial(run_case, data=data, folder=folder)
    if args.workers > 1:
        with multiprocessing.get_context("spawn").Pool(
            args.workers, torch.set_num_threads, (1,)
        ) as pool:
            list(tqdm(pool.imap_unordered(run, pending), total=len(pending), disable=None))
    else:
        for case in tqdm(pending, disable=None):
            run(case)
    records = [json.loads(record_path(folder, case).read_text()) for case in cases]
    publish(args.out, "scoreboard", records, *report(records))


if __name__ == "__main__":
    main()
