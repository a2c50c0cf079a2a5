"""The paper's figure 3: B1 and B2 against rho, for sketched kernel regression and for motion."""

from collections.abc import Callable

import motion
import torch
from common import data_folder, markdown, mse, options, publish
from matplotlib.figure import Figure
from torch import Tensor

import wildtorch as wt
from wildtorch.trials.cases import seeded

Problem = tuple[Callable[[Tensor], Tensor], Tensor, float]  # the model, the truth, sigma


def sketched_ridge(points: int, sketch: int) -> Problem:
    """Pose ridge regression with the kernel min(u, v), within a Gaussian sketch of its span."""
    x = torch.arange(1, points + 1, dtype=torch.float64) / points
    kernel = torch.minimum(x[:, None], x) / points
    rows = torch.randn(sketch, points, generator=seeded("sketch"), dtype=x.dtype)
    features = kernel @ rows.T
    ridge = 0.02 * points ** (-2 / 3)
    smoother = features @ torch.linalg.solve(
        features.T @ features + ridge * rows @ features, features.T
    )
    return (
        lambda y: y @ smoother,
        (1.6 * ((x - 0.4) * (x - 0.6)).abs() + torch.sin(9 * x))[None],
        0.5,
    )


def structure_from_motion(
    shapes: Tensor, cameras: motion.Cameras, radius: float, iterations: int
) -> Problem:
    return (
        lambda y: cameras.A(motion.reconstruct(y, cameras, radius, iterations)),
        cameras.A(shapes),
        motion.SIGMA,
    )


def main() -> None:
    args = options(__doc__).parse_args()
    if args.quick:
        kernel, moving = sketched_ridge(200, 40), structure_from_motion(*motion.toy(), 35.0, 20)
    else:
        kernel = sketched_ridge(2000, 550)
        moving = structure_from_motion(*motion.pickup(data_folder(args) / "pickup.npz"), 205.0, 80)
    figure, rows = Figure((11, 4), layout="constrained"), []
    problems = {"sketched kernel ridge": kernel, "structure from motion": moving}
    for ax, (name, (model, clean, sigma)) in zip(
        figure.subplots(1, 2), problems.items(), strict=True
    ):
        y = wt.simulate.gaussian(clean, sigma, generator=seeded(name))
        found = wt.certify(model, y, sigma=sigma, generator=seeded("signs"))
        error = mse(model(y), model(clean)) ** 0.5
        near = found.trace["rho"][0] <= 8
        rho, b1, b2 = (found.trace[key][0, near] for key in ("rho", "B1", "B2"))
        ax.plot(rho, b1.maximum(b2), "b-", linewidth=3, alpha=0.4, label="B")
        ax.plot(rho, b1, "r:", label="B1")
        ax.plot(rho, b2, "g-.", label="B2")
        ax.plot(found.rho, found.radius, "b*", markersize=14)
        ax.axhline(error, color="k", linewidth=1, label="true r-hat")
        ax.set(title=name, xlabel="rho", ylim=(0, None))
        ax.legend()
        figures = (found.radius.item(), error, found.bound.item(), mse(model(y), clean))
        rows.append(
            [
                name,
                found.rho.item(),
                *(f"{v:.3g}" for v in figures),
                "no" if any("do not apply" in w for w in found.warnings) else "yes",
            ]
        )
    header = ["problem", "rho", "radius", "true r-hat", "MSE bound", "true MSE", "theorems apply"]
    publish(args.out, "paper_b1_b2", rows, markdown(header, rows), figure)


if __name__ == "__main__":
    main()
