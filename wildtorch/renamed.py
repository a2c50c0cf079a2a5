"""The names under which earlier releases pickled their classes, so that those still open."""

import sys
from types import ModuleType

from wildtorch import results
from wildtorch.models.built_in import Blind
from wildtorch.risk.certify import Certificate
from wildtorch.risk.problem import Options
from wildtorch.risk.validation import FixedNoise

_MOVED: dict[str, list[type]] = {
    "frames": [],
    "frames.drift": [results.Drift],
    "models.blind": [Blind],
    "risk.fixed": [FixedNoise],
    "risk.options": [Options],
    "risk.repeatable": [FixedNoise],
    "risk.result": [results.Risk],
    "risk.risk": [results.Risk],
    "selection.result": [results.Selection],
    "selection.selection": [results.Selection],
    "wild.certify": [Certificate],
}
# `Comparison`, `Evaluation` and `Sweep` are still found in their old modules, which import them.

for _name, _classes in _MOVED.items():
    _module = sys.modules[f"wildtorch.{_name}"] = ModuleType(f"wildtorch.{_name}")
    vars(_module).update({kind.__name__: kind for kind in _classes}, __path__=[])
