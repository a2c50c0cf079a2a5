import argparse
import sys
import types
from collections import Counter
from pathlib import Path
from unittest import mock

import deepinv
import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from spandrel.architectures.DnCNN import DnCNN
from spandrel.architectures.DRUNet import DRUNet
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import noisy
from wildtorch.blackbox.traits import has_strength

SMALL = {"in_channels": 1, "out_channels": 1, "nb": 2, "nc": (4, 6, 8, 8)}


def save_as_lightning(path, weights, options, **how):
    """Write the layout of Lightning 1.2, which keys each callback's state by its class."""
    modules = {}

    def kind(module, name, base=object):
        module = f"pytorch_lightning.{module}"
        own = modules[module] = types.ModuleType(module)
        setattr(own, name, type(name, (base,), {"__module__": module}))
        return getattr(own, name)

    content = {
        "pytorch-lightning_version": "1.2.7",
        "callbacks": {
            kind("callbacks.model_checkpoint", "ModelCheckpoint"): {
                "best_model_score": np.float64(31.9),
                "dirpath": Path("ckpts"),
            },
            kind("callbacks.early_stopping", "EarlyStopping"): {"best_score": torch.tensor(1.0)},
        },
        "lr_schedulers": [{"milestones": Counter([300, 600])}],
        "state_dict": weights | {"train_PSNR.total": torch.tensor(0)},
        "hyper_parameters": kind("utilities.parsing", "AttributeDict", dict)(options),
    }
    root = {"pytorch_lightning": types.ModuleType("pytorch_lightning")}
    with mock.patch.dict(sys.modules, root | modules):
        torch.save(content, path, **how)


@pytest.mark.parametrize(
    ("act_mode", "spec", "options"),
    [
        ("E", "{}", {}),
        ("s", "prox-drunet:{}", {}),
        ("s", "{}", {"act_mode": "s", "weight_Ds": 0.5, "residual_learning": False}),
        ("R", "{}", {"act_mode": "R"}),
        ("E", "{}", {"grad_matching": False}),
        ("s", "deepinv:GSDRUNet:{}", {"act_mode": "s", "weight_Ds": 0.5}),
    ],
)
def test_huraults_checkpoints_with_their_options(tmp_path, act_mode, spec, options):
    original = deepinv.models.GSDRUNet(options.get("weight_Ds", 1.0), act_mode=act_mode, **SMALL)
    save_as_lightning(tmp_path / "net.ckpt", original.state_dict(), options)
    original = original if options.get("grad_matching", True) else original.student_grad
    y = noisy(32)[0]
    loaded = wt.load_model(spec.format(tmp_path / "net.ckpt"))
    assert_close(loaded(y.clone(), 0.1), original(y.clone(), 0.1), rtol=1e-4, atol=1e-4)


def test_old_files_open_and_what_the_user_has_allowed_stays(tmp_path):
    weights = deepinv.models.GSDRUNet(**SMALL).state_dict()
    save_as_lightning(tmp_path / "old.ckpt", weights, {}, _use_new_zipfile_serialization=False)
    options = argparse.Namespace(weight_Ds=0.25)
    torch.save({"state_dict": weights, "hyper_parameters": options}, tmp_path / "new.ckpt")
    with torch.serialization.safe_globals([argparse.Namespace]):
        before = set(torch.serialization.get_safe_globals())
        assert wt.load_model(tmp_path / "old.ckpt").alpha == 1
        assert wt.load_model(tmp_path / "new.ckpt").alpha == 0.25
        assert set(torch.serialization.get_safe_globals()) == before


@pytest.mark.parametrize(
    "options", [{"residual_learning": True}, {"sigma_step": True}, {"act_mode": "BR"}]
)
def test_an_option_that_is_not_honoured_is_named(tmp_path, options):
    save_as_lightning(tmp_path / "n.ckpt", deepinv.models.GSDRUNet(**SMALL).state_dict(), options)
    with pytest.raises(ValueError, match=next(iter(options))):
        wt.load_model(tmp_path / "n.ckpt")


def test_a_grey_spandrel_checkpoint_takes_colour(tmp_path):
    original = DnCNN(in_nc=1, out_nc=1, nc=8, nb=17, act_mode="R").eval()
    save_file(original.state_dict(), tmp_path / "net.safetensors")
    y = noisy(32, colour=True)[0]
    loaded = wt.load_model(tmp_path / "net.safetensors", channels=3)
    assert_close(loaded(y)[:, 1:2], original(y[:, 1:2]).clamp(0, 1))
    assert not has_strength(loaded)


@pytest.mark.parametrize(
    ("build", "cell"),
    [
        (lambda: DRUNet(in_nc=2, out_nc=1, nc=[4, 6, 8, 8], nb=2), 1),
        (lambda: DnCNN(in_nc=2, out_nc=1, nc=8, nb=9, act_mode="R", mode="FDnCNN"), 1),
        (lambda: DnCNN(in_nc=5, out_nc=4, nc=8, nb=9, act_mode="R", mode="FDnCNN"), 2),
    ],
    ids=["DRUNet", "FDnCNN", "FFDNet"],
)
def test_a_network_with_a_noise_input_gets_its_gamma(tmp_path, build, cell):
    original = build().eval()
    torch.save(original.state_dict(), tmp_path / "net.pth")
    loaded, y = wt.load_model(tmp_path / "net.pth"), noisy(32)[0]
    x = F.pixel_unshuffle(y, cell)
    for given, gamma in (((50.0,), 50.0), ((), 15 / 255)):
        expected = original(torch.cat([x, torch.full_like(x[:, :1], gamma)], 1))
        assert_close(loaded(y, *given), F.pixel_shuffle(expected, cell))
    assert has_strength(loaded)
    assert loaded(y[..., :21, :27], 0.1).shape == (1, 1, 21, 27)


def test_a_checkpoint_that_would_run_code_is_refused(tmp_path):
    class Touches:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    save_as_lightning(tmp_path / "net.pth", {"weight": Touches()}, {})
    for spec in ("{}", "deepinv:DRUNet:{}", "torch.nn:Identity:{}"):
        with pytest.raises(ValueError, match="would run code"):
            wt.load_model(spec.format(tmp_path / "net.pth"))
    assert not (tmp_path / "ran").exists()


def test_unknown_and_damaged_files(tmp_path):
    torch.save({"weight": torch.ones(1)}, tmp_path / "other.pth")
    with pytest.raises(ValueError, match="no known architecture"):
        wt.load_model(tmp_path / "other.pth")
    (tmp_path / "cut.pth").write_bytes((tmp_path / "other.pth").read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        wt.load_model(tmp_path / "cut.pth")
    with pytest.raises(FileNotFoundError, match="no such checkpoint"):
        wt.load_model(tmp_path / "none.pth")


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, y):
        return self.conv(y)


class Tunable(Plain):
    def forward(self, y, sigma):
        return y + sigma.view(-1, 1, 1, 1) * self.conv(y)


def export(net, path, *inputs):
    torch.export.save(torch.export.export(net, inputs), path)


@pytest.mark.filterwarnings("ignore:.*torch.jit:FutureWarning")
@pytest.mark.parametrize(
    ("kind", "save"),
    [
        (Plain, lambda net, path, y: torch.jit.script(net).save(path)),
        (Tunable, lambda net, path, y: torch.jit.trace(net, (y, torch.ones(1))).save(path)),
        (Plain, export),
        (Tunable, lambda net, path, y: export(net, path, y, torch.ones(1))),
        (Plain, lambda net, path, y: torch.save(nn.Sequential(net.conv), path)),
    ],
)
def test_a_file_that_holds_code_loads_only_if_it_is_trusted(tmp_path, kind, save):
    net, y, path = kind().eval(), noisy(32)[0], tmp_path / "net.pt2"
    save(net, path, y)
    with pytest.raises(ValueError, match=r"would run code.*--trust-code"):
        wt.load_model(path)
    loaded = wt.load_model(path, trust_code=True)
    assert has_strength(loaded) == (kind is Tunable)
    if kind is Tunable:
        assert_close(loaded(y, 0.5), net(y, torch.tensor([0.5])))
    else:
        assert_close(wt.estimate(loaded, y).denoised, net(y))
