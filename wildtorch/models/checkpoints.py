"""Checkpoint files, read as data unless the user trusts their code."""

import argparse
import pickle
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

_NESTS = ["state_dict", "params_ema", "params", "model", "net", "model_state_dict", "model_state"]
_NESTS += ["network", "net_state_dict", "weights", "denoiser", "generator", "ema"]
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod)\.")
_LIGHTNING = r"(pytorch_lightning|lightning\.pytorch|lightning\.fabric|lightning_fabric)"
# What a training run stores beside its weights. None of it is imported or called.
_OPTIONS = re.compile(_LIGHTNING + r"\.utilities\.\w+\.AttributeDict")
_RECORDS = re.compile(
    _LIGHTNING + r"\.callbacks\.[\w.]+|numpy\.(_?core\.multiarray\.scalar|dtype)|pathlib\.[\w.]+"
)


class _Inert:
    """Stands in for an object that the weights do not need."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass

    def __repr__(self) -> str:
        return "an unread object"


class MisfitError(ValueError):
    """The weights are not those of the network."""


class RunsCodeError(ValueError):
    """The file holds code, which the user has not said to trust."""

    @classmethod
    def of(cls, path: Path, what: str) -> "RunsCodeError":
        """Spell the refusal."""
        return cls(
            f"{path}: refused, because loading it would run code ({what}); save only the "
            "state_dict, or pass --trust-code (trust_code=True) if you trust its source"
        )


def program_kind(path: Path) -> str | None:
    """Tell ``"TorchScript"`` and ``"torch.export"`` archives from other files."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = {name.rpartition("/")[2] for name in archive.namelist()}
    if names & {"serialized_exported_program.json", "archive_format"}:
        return "torch.export"
    return "TorchScript" if "constants.pkl" in names else None


def _unpickled(path: Path, trust_code: bool) -> Any:
    """Load with torch's restricted reader, and add a stand-in for each record that it misses."""
    allowed: dict[str, Any] = {"argparse.Namespace": argparse.Namespace}
    while True:
        # Leaving the block removes its entries, so those that the user has added stay out of it.
        added = {(kind, name) for name, kind in allowed.items()}
        added -= set(torch.serialization.get_safe_globals())
        try:
            with torch.serialization.safe_globals(list(added)):
                return torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            if not (wanted := re.search(r"GLOBAL (\S+)", str(error))):
                raise
        name = wanted[1]
        if name not in allowed and (_OPTIONS.fullmatch(name) or _RECORDS.fullmatch(name)):
            allowed[name] = dict if _OPTIONS.fullmatch(name) else _Inert
        elif trust_code:
            return torch.load(path, map_location="cpu", weights_only=False)
        else:
            raise RunsCodeError.of(path, name)


def read_content(path: Path, trust_code: bool) -> Any:
    """Return whatever a file of weights holds."""
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such checkpoint file")
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    if kind := program_kind(path):
        raise ValueError(
            f"{path}: loading this {kind} file would run code; it is a whole model, so name it "
            "alone, and pass --trust-code"
        )
    try:
        if is_safetensors:
            from safetensors.torch import load_file

            return load_file(path)
        return _unpickled(path, trust_code)
    except RunsCodeError:
        raise
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{path}: it needs code that cannot be imported: {error}") from error
    except Exception as error:
        raise ValueError(f"{path}: not a checkpoint, or a damaged one") from error


@dataclass(frozen=True)
class Checkpoint:
    """A file's weights, without the prefixes of wrappers, and the options stored with them."""

    path: Path
    weights: dict[str, Tensor]
    options: Mapping[str, Any]

    @classmethod
    def of(cls, path: Path, content: Any) -> "Checkpoint":
        """Find the weights in what the file holds."""
        state = content.state_dict() if isinstance(content, nn.Module) else content
        if not isinstance(state, Mapping):
            raise ValueError(f"{path}: holds a {type(content).__name__}, not a state_dict")
        options = state.get("hyper_parameters", {})
        options = options if isinstance(options, Mapping) else getattr(options, "__dict__", {})
        return cls(path, _weights_in(state), options)

    @classmethod
    def read(cls, path: Path, trust_code: bool) -> "Checkpoint":
        """Read a file."""
        return cls.of(path, read_content(path, trust_code))

    def under(self, prefix: str) -> dict[str, Tensor]:
        """Return the weights whose names start with `prefix`, without it."""
        return {k.removeprefix(prefix): v for k, v in self.weights.items() if k.startswith(prefix)}

    def fill(self, net: nn.Module, prefix: str | None = None) -> nn.Module:
        """Load every weight of `net` or fail, so that none stays random.

        A network that was an attribute of another, as in Lightning, is found under its prefix.
        """
        names = {_WRAPPERS.sub("", name): name for name in net.state_dict()}
        if prefix is None:
            first = next(iter(names), "")
            ends = (key for key in self.weights if f".{key}".endswith(f".{first}"))
            prefix = min((key.removesuffix(first) for key in ends), key=len, default="")
        try:
            net.load_state_dict({names.get(k, k): v for k, v in self.under(prefix).items()})
        except RuntimeError as error:
            detail = str(error).splitlines()[-1].strip()[:160]
            raise MisfitError(
                f"{self.path}: these weights do not fit {type(net).__name__}: {detail}"
            ) from None
        return net

    def first_fit(
        self, build: Callable[..., nn.Module], tries: Iterable[dict[str, Any]]
    ) -> tuple[nn.Module, dict[str, Any]]:
        """Fill the first network that the weights fit, and return it with its arguments."""
        misfits = []
        for arguments in tries:
            try:
                return self.fill(build(**arguments)), arguments
            except MisfitError as error:
                misfits.append(error)
        raise misfits[0]


def _weights_in(state: Mapping[Any, Any]) -> dict[str, Tensor]:
    nests = (state[key] for key in _NESTS if isinstance(state.get(key), Mapping))
    inner = next(filter(None, map(_weights_in, nests)), None)
    own = {_WRAPPERS.sub("", str(k)): v for k, v in state.items() if isinstance(v, Tensor)}
    return inner or own
