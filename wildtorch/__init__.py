"""How wrong is a denoiser, and which strength should it use? Answers from one noisy image."""

from wildtorch import denoisers, renamed, simulate  # noqa: F401
from wildtorch.blackbox.arrays import from_numpy
from wildtorch.denoisers import ProxGradient, pretrained
from wildtorch.io.read import read_image
from wildtorch.models.specs import load_model
from wildtorch.noise.sources import noise_map
from wildtorch.risk.estimate import estimate
from wildtorch.risk.loss import wild_loss
from wildtorch.risk.risk import Risk
from wildtorch.selection.compare import Comparison, compare
from wildtorch.selection.evaluate import Evaluation, evaluate
from wildtorch.selection.score import score
from wildtorch.selection.select import select
from wildtorch.selection.selection import Selection
from wildtorch.selection.sweep import Sweep, sweep
from wildtorch.wild.certify import Certificate, certify
from wildtorch.wild.refit import Refit, refit

__version__ = "0.1.0"

__all__ = [
    "Certificate",
    "Comparison",
    "Evaluation",
    "ProxGradient",
    "Refit",
    "Risk",
    "Selection",
    "Sweep",
    "certify",
    "compare",
    "denoisers",
    "estimate",
    "evaluate",
    "from_numpy",
    "load_model",
    "noise_map",
    "pretrained",
    "read_image",
    "refit",
    "score",
    "select",
    "simulate",
    "sweep",
    "wild_loss",
]
