import runpy
import sys

import pytest
import torch
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import noisy

SOURCE = """
from torch import nn

class Net(nn.Module):
    def __init__(self, channels{default}):
        super().__init__()
        self.conv = nn.Conv2d(channels, channels, 3, padding=1)

    def forward(self, y):
        return y - self.conv(y)

class Wide(Net):
    def __init__(self, width):
        super().__init__(1)
"""


def written(folder, default="=1", channels=1):
    (folder / "net.py").write_text(SOURCE.format(default=default))
    return runpy.run_path(str(folder / "net.py"))["Net"](channels)


def prefixed(prefix, net):
    return {prefix + name: value for name, value in net.state_dict().items()}


@pytest.mark.parametrize(
    "content",
    [
        lambda net: net.state_dict(),
        lambda net: {"model_state_dict": prefixed("module.", net), "epoch": 3},
        lambda net: {"model": {"state_dict": prefixed("module._orig_mod.", net)}},
        lambda net: {"state_dict": prefixed("denoiser.", net) | {"loss.scale": torch.ones(1)}},
    ],
)
def test_a_class_gets_its_weights_through_the_usual_wrappers(tmp_path, content):
    net, y = written(tmp_path), noisy(32)[0]
    torch.save(content(net), tmp_path / "w.pth")
    loaded = wt.load_model(f"{tmp_path / 'net.py'}:Net:{tmp_path / 'w.pth'}")
    assert_close(loaded(y), net(y))
    assert not loaded.training


@pytest.mark.parametrize("default", ["", "=1"])
def test_the_weights_decide_the_channels(tmp_path, default):
    net, y = written(tmp_path, default, 3), noisy(32, colour=True)[0]
    torch.save(net.state_dict(), tmp_path / "w.pth")
    spec, grey = f"{tmp_path / 'net.py'}:Net:{tmp_path / 'w.pth'}", y[:, :1]
    assert_close(wt.load_model(spec, channels=3)(y), net(y))
    assert_close(wt.load_model(spec)(grey), net(grey.expand_as(y)).mean(1, keepdim=True))


def test_a_file_imports_its_neighbours(tmp_path):
    (tmp_path / "first_neighbour.py").write_text("A = 2")
    (tmp_path / "second.py").write_text("B = 3")
    lines = "from first_neighbour import A", "from .second import B", "f = lambda y: y / A / B"
    (tmp_path / "my net.py").write_text("\n".join(lines))
    before = list(sys.path)
    assert wt.load_model(f"{tmp_path / 'my net.py'}:f")(12) == 2
    assert sys.path == before


def test_each_mistake_is_named(tmp_path):
    net, source, weights = written(tmp_path), tmp_path / "net.py", tmp_path / "w.pth"
    torch.save({"conv.weight": net.conv.weight}, weights)
    for spec, message in {
        f"{source}:Net:{weights}": "do not fit Net",
        f"{source}:Wide:{weights}": "needs width",
        f"{source}:Other:{weights}": "cannot import",
        f"{tmp_path / 'none.py'}:Net:{weights}": "cannot import",
        f"{source}": "name the model",
    }.items():
        with pytest.raises(ValueError, match=message):
            wt.load_model(spec)


def test_stored_options_go_to_the_constructor(tmp_path):
    net, y = written(tmp_path), noisy(32)[0]
    content = {"state_dict": net.state_dict(), "hyper_parameters": {"width": 8, "lr": 0.1}}
    torch.save(content, tmp_path / "w.ckpt")
    assert_close(wt.load_model(f"{tmp_path / 'net.py'}:Wide:{tmp_path / 'w.ckpt'}")(y), net(y))
