"""Whose weights the noise network runs with: the shipped ones, or those of a profile."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wildtorch import bundled
from wildtorch.noise.network import NoiseNet
from wildtorch.transfer import has_values


class Weights:
    """The shipped weights."""

    def network(self, like: Tensor) -> NoiseNet:
        """Return the frozen network on the device of `like`."""
        return bundled.shared(NoiseNet, "noise", like)


SHIPPED = Weights()


class OwnWeights(Weights):
    """A whole set of weights, which goes to each device once."""

    def __init__(self, state: Mapping[str, np.ndarray]) -> None:
        self.state = dict(state)
        self._networks: dict[str, NoiseNet] = {}

    @classmethod
    def mean_of(cls, networks: Sequence[NoiseNet]) -> "OwnWeights":
        """Copy the weights of one network, or average those of several."""
        states = [network.state_dict() for network in networks]
        means = {name: torch.stack([own[name] for own in states]).mean(0) for name in states[0]}
        return cls({name: value.contiguous().cpu().numpy() for name, value in means.items()})

    def __getstate__(self) -> dict[str, Any]:
        return {"state": self.state, "_networks": {}}

    @bundled.run_once_by_compilers
    def _placed(self, device: torch.device) -> str:
        if (key := str(device)) not in self._networks:
            self._networks[key] = bundled.frozen(NoiseNet, self.state, device)
        return key

    def network(self, like: Tensor) -> NoiseNet:
        """Return the frozen network on the device of `like`."""
        if not torch.compiler.is_compiling() and not has_values(like):
            return bundled.frozen(NoiseNet, self.state, like.device)
        key = self._placed(like.device)
        return self._networks[key]
