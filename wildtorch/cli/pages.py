"""The pages of one file, denoised one at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wildtorch.cli.judge import Judge, Judged
from wildtorch.cli.output import label
from wildtorch.cli.paths import render
from wildtorch.cli.repeats import Repeats, of_page
from wildtorch.cli.rows import add_warnings, figures, row_of
from wildtorch.cli.stacks import Plan, plans
from wildtorch.cli.storing import store
from wildtorch.findings import Finding
from wildtorch.io.files import Opened
from wildtorch.io.picture import Sheet, is_noisy
from wildtorch.selection.evaluate import Row


def _report(judged: Judged, path: Path, title: str, scale: float) -> bytes:
    from wildtorch.plots import report_figure

    drawn = report_figure(
        judged.view.y, judged.risk, judged.selection, title=title, scale=scale, single=judged.single
    )
    return render(drawn, path)


class Pages:
    """Denoises each page as the writer asks for it."""

    def __init__(
        self, source: Opened, repeats: Repeats | None, judge: Judge, reports: list[Path | None]
    ) -> None:
        self._repeats = repeats
        self._source, self._judge, self._reports = source, judge, reports
        self.rows: list[Row] = []
        self.drawn: dict[Path, bytes] = {}

    def denoised(self, as_float: bool) -> Iterator[np.ndarray]:
        """Yield each new page, and keep its row and its report."""
        args = self._judge.args
        pooled = (
            {} if args.per_page or args.local else plans(self._source, self._repeats, self._judge)
        )
        for index, sheet in enumerate(self._source.picture.sheets):
            yield self._page(index, sheet, pooled.get(sheet), as_float)

    def _page(self, index: int, sheet: Sheet, plan: Plan | None, as_float: bool) -> np.ndarray:
        judge, noisy = self._judge, self._source.page(index)
        with np.errstate(over="ignore"):
            page = noisy.astype(np.float32 if as_float else noisy.dtype, order="C")
        if plan is None or not plan.parts[0].fits(noisy):
            parts = judge.parts(noisy, sheet)
            plan = Plan(parts, [None] * len(parts))
        place = {"file": str(self._source.path), "page": index, "pages": len(self._reports)}
        found: list[Row] = []
        for part, strength in zip(plan.parts, plan.strengths, strict=True):
            judged = judge(noisy, sheet, part, of_page(self._repeats, index), strength)
            judged = store(judged, sheet, page)
            found.append(figures(judged, sheet))
            noisiest = max(found, key=lambda own: own["sigma"]) is found[-1]
            if (report := self._reports[index]) and noisiest:
                title = label(place) + f", {part.name}" * (len(plan.parts) > 1)
                self.drawn[report] = _report(judged, report, title, abs(found[-1]["scale"]))
            del judged
        self.rows.append(place | row_of(found, sheet, judge.spec, judge.args))
        if sheet.alpha is not None and is_noisy(noisy[..., sheet.alpha]):
            add_warnings(self.rows[-1], [Finding.ALPHA_KEPT.notice()])
        return page
