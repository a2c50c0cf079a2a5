"""Two differentiable calls of a model that is being trained."""

from typing import Any

from torch import Tensor

from wildtorch.blackbox.call import Model, check_output
from wildtorch.blackbox.guard import RandomState, buffers_kept, modules_behind


def call_pair(model: Model, y: Tensor, moved: Tensor, physics: Any) -> tuple[Tensor, Tensor]:
    """Run the model in its own mode on both inputs, with the same dropout masks.

    Batch-norm statistics and the random state advance as they would in one plain call on `y`.
    """

    def call(x: Tensor) -> Tensor:
        out = model(x.clone()) if physics is None else physics.A(model(x.clone(), physics))
        return check_output(out, y.shape)

    random = RandomState(y)
    fit = call(y).clone()
    with random.replayed(), buffers_kept(modules_behind(model)):
        return fit, call(moved)
