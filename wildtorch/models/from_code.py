"""A user's own class or function, from a module or a file, and with its weights."""

import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from wildtorch.blackbox.call import Model
from wildtorch.blackbox.guard import attribute
from wildtorch.blackbox.traits import required_arguments
from wildtorch.models.channels import CHANNEL_ARGUMENTS, channels_of, with_channels
from wildtorch.models.checkpoints import Checkpoint

_FORM = re.compile(r"(?!deepinv:)(.+?\.py|[\w.]+):(\w+)(?::(.+))?")


class Code(NamedTuple):
    """The parts of ``SOURCE:NAME`` or ``SOURCE:NAME:WEIGHTS``."""

    source: str  # a module, or a file that ends in .py
    name: str
    weights: str | None

    @classmethod
    def named_by(cls, spec: str) -> "Code | None":
        """Parse a model's name; None if it has another form."""
        found = _FORM.fullmatch(spec)
        return cls(*found.groups()) if found and not os.path.exists(spec) else None

    @property
    def _is_file(self) -> bool:
        return self.source.endswith(".py") and (
            os.path.isfile(self.source) or not re.fullmatch(r"[\w.]+", self.source)
        )

    @property
    def files(self) -> list[str | None]:
        """Name the files behind the model, as far as they can be found."""
        if self._is_file:
            return [self.source, self.weights]
        try:
            return [getattr(importlib.util.find_spec(self.source), "origin", None), self.weights]
        except (ImportError, ValueError):  # loading the model will say so
            return [self.weights]

    def imported(self) -> Any:
        """Run the source, and return the thing named."""
        try:
            if self._is_file:
                return getattr(_run(Path(self.source).resolve()), self.name)
            return getattr(importlib.import_module(self.source), self.name)
        except (ImportError, AttributeError, SyntaxError, FileNotFoundError) as error:
            raise ValueError(
                f"cannot import the model {self.source}:{self.name}: {error}"
            ) from error


def _run(path: Path) -> types.ModuleType:
    """Import a file, which may import its neighbours by plain or by relative names."""
    package = "_wildtorch_" + hashlib.sha256(os.fsencode(path.parent)).hexdigest()[:12]
    sys.modules.setdefault(package, types.ModuleType(package)).__path__ = [str(path.parent)]
    spec = importlib.util.spec_from_file_location(f"{package}.{path.stem.replace('.', '_')}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    with attribute(sys, "path", [str(path.parent), *sys.path]):
        spec.loader.exec_module(module)
    return module


def _built(code: Code, found: Any, channels: int) -> Model:
    needs = required_arguments(found)
    if isinstance(found, nn.Module) or needs not in ([], ["channels"]):
        return found  # already a denoiser
    model = found(channels) if needs else found()
    if not callable(model):
        raise TypeError(f"{code.source}:{code.name} returned {type(model).__name__}, not a model")
    return model


def _trained(code: Code, found: Any, checkpoint: Checkpoint, channels: int) -> nn.Module:
    """Build with the arguments stored, or else the defaults, or else for grey or colour."""
    if isinstance(found, nn.Module):
        return checkpoint.fill(found)
    if not callable(found):
        raise TypeError(f"{code.source}:{code.name} is no class or function")
    accepted = inspect.signature(found).parameters
    stored = {name: value for name, value in checkpoint.options.items() if name in accepted}
    counts = [name for name in CHANNEL_ARGUMENTS if name in accepted and name not in stored]
    needs = [name for name in required_arguments(found) if name not in stored]
    if missing := [name for name in needs if name not in counts]:
        raise ValueError(
            f"{code.source}:{code.name} needs {', '.join(missing)}; give those defaults, or name a "
            "function of no arguments that builds it"
        )

    def build(**arguments: Any) -> nn.Module:
        if not isinstance(net := found(**stored, **arguments), nn.Module):
            raise TypeError(f"{code.source}:{code.name} is no nn.Module, so it takes no weights")
        return net

    tries = [dict.fromkeys(counts, n) for n in dict.fromkeys((channels, 1, 3)) if counts]
    return checkpoint.first_fit(build, tries if needs else [{}, *tries])[0]


def from_code(code: Code, channels: int, trust_code: bool) -> Model:
    """Import the model, build it if need be, and load any weights."""
    if code.weights is None:
        return _built(code, code.imported(), channels)
    checkpoint = Checkpoint.read(Path(code.weights), trust_code)
    net = _trained(code, code.imported(), checkpoint, channels).eval()
    return with_channels(net, channels_of(net, channels), channels)
