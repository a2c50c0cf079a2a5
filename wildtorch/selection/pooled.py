"""One gamma for several pictures."""

from statistics import fmean

from torch import Tensor

from wildtorch.blackbox.box import black_box
from wildtorch.blackbox.call import Model, Setting, named
from wildtorch.findings import Notice
from wildtorch.precision import measuring
from wildtorch.risk.mse import score_of
from wildtorch.risk.options import Options
from wildtorch.risk.pose import pose
from wildtorch.risk.step import respond
from wildtorch.selection.curves import trace
from wildtorch.selection.rule import Rule
from wildtorch.selection.ways import ways_of


@measuring
def pooled_gamma(
    model: Model, y: Tensor, options: Options, rho: float | None = None
) -> tuple[float, tuple[Notice, ...]]:
    """Return the gamma of least estimated MSE over the whole batch, and any doubts about it.

    With `rho` it is that of the least wild bound.
    """
    problem = pose(y, options, None, shielded=True)
    with black_box(model, y, ways=ways_of(problem)) as box:
        rule = None if rho is None else Rule.piloted(box, problem, None, None)

        def score(_: list[int], settings: list[Setting]) -> list[float]:
            if rule and rho:
                return [fmean(rule.scores(list(range(len(y))), settings * len(y), rho)[0])]
            return [score_of(respond(box, problem, settings * len(y)), problem).mean().item()]

        (curve,) = trace(score, [problem.noise.mean_square.mean().item()], None)
    return named(curve.best)["gamma"], curve.notices()
