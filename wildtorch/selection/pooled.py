"""One gamma for several pictures."""

from torch import Tensor

from wildtorch.blackbox.box import black_box
from wildtorch.blackbox.call import Model, Setting, named
from wildtorch.blackbox.guard import measuring
from wildtorch.findings import Notice
from wildtorch.risk.mse import score_of
from wildtorch.risk.options import Options
from wildtorch.risk.problem import pose
from wildtorch.risk.step import respond
from wildtorch.selection.curves import trace
from wildtorch.selection.ways import ways_of


@measuring
def pooled_gamma(model: Model, y: Tensor, options: Options) -> tuple[float, tuple[Notice, ...]]:
    """Return the gamma of least estimated MSE over the whole batch, and any doubts about it."""
    problem = pose(y, options, None, shielded=True)
    with black_box(model, y, ways=ways_of(problem)) as box:

        def score(_: list[int], settings: list[Setting]) -> Tensor:
            return score_of(respond(box, problem, settings * len(y)), problem).mean(0, True)

        (curve,) = trace(score, [problem.noise.mean_square.mean().item()], None)
    return named(curve.best)["gamma"], curve.notices()
