"""Score the blind default call against oracles and rivals, on every kind of noise.

    python benchmarks/scoreboard.py --data FOLDER --workers 2

Each finished case is saved at once; run the same command again to resume.
"""

from dataclasses import replace
from functools import partial

import rivals
import twins
from cases import SUITES, WITH_FRAMES, measure, plan
from common import data_folder, options, publish
from resume import run_all
from tables import report, twin_report


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--suite", action="append", choices=SUITES)
    parser.add_argument("--tuning", action="store_true", help="use the tuning pictures instead")
    parser.add_argument(
        "--full", action="store_true", help="cross levels with denoisers; do not crop real pairs"
    )
    parser.add_argument(
        "--no-rivals", action="store_true", help="measure wildtorch alone, with other signs"
    )
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    args = parser.parse_args()
    data = None if args.quick or args.tuning else data_folder(args)
    cases = plan(data, quick=args.quick, tuning=args.tuning, full=args.full)
    cases = [case for case in cases if not args.suite or case.suite in args.suite]
    if args.no_rivals:
        cases = [replace(case, rivals=False) for case in cases]
    repeated = [case for case in cases if case.suite in WITH_FRAMES]
    cases = [case for case in cases if case.suite not in WITH_FRAMES]
    contested = [case for case in cases if case.rivals]
    theirs = run_all(
        partial(rivals.measure, data=data), contested, args.out / "rival-cases", args.workers
    )
    records = run_all(
        partial(measure, data=data), cases, args.out / "scoreboard-cases", args.workers
    )
    for case, others in zip(contested, theirs, strict=True):
        record = records[cases.index(case)]
        record["others"] = record.get("others", {}) | others
        record["oracle"] = min(record["oracle"], *(r["true"] for r in record["others"].values()))
    with_twins = run_all(
        partial(twins.measure, data=data), repeated, args.out / "twin-cases", args.workers
    )
    text, figure = report(records)
    text += twin_report(with_twins)
    publish(args.out, "scoreboard", records + with_twins, text, figure)


if __name__ == "__main__":
    main()
