import argparse
import urllib.error

import deepinv
import pytest
import torch
from safetensors.torch import save_file
from spandrel.architectures.DnCNN import DnCNN
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import blur, noisy

SMALL = {"in_channels": 1, "out_channels": 1, "nb": 2, "nc": (4, 6, 8, 8)}


def factory():
    return blur


@pytest.mark.parametrize(
    ("act_mode", "spec", "options"),
    [
        ("E", "{}", {}),
        ("s", "prox-drunet:{}", {}),
        ("s", "{}", {"act_mode": "s"}),
        ("E", "deepinv:GSDRUNet:{}", {}),
    ],
)
def test_huraults_checkpoints(tmp_path, act_mode, spec, options):
    original = deepinv.models.GSDRUNet(act_mode=act_mode, **SMALL)
    content = {
        "state_dict": original.state_dict(),
        "hyper_parameters": argparse.Namespace(**options),
    }
    torch.save(content, tmp_path / "net.ckpt")
    y = noisy(32)[0]
    loaded = wt.load_model(spec.format(tmp_path / "net.ckpt"))
    assert_close(loaded(y.clone(), 0.1), original(y.clone(), 0.1), rtol=1e-4, atol=1e-4)


def test_a_grey_spandrel_checkpoint_takes_colour(tmp_path):
    original = DnCNN(in_nc=1, out_nc=1, nc=8, nb=17, act_mode="R").eval()
    save_file(original.state_dict(), tmp_path / "net.safetensors")
    y = noisy(32, colour=True)[0]
    loaded = wt.load_model(tmp_path / "net.safetensors", channels=3)
    assert_close(loaded(y)[:, 1:2], original(y[:, 1:2]).clamp(0, 1))


def test_a_checkpoint_that_would_run_code_is_refused(tmp_path):
    class Touches:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save({"state_dict": Touches()}, tmp_path / "net.pth")
    for spec in ("{}", "deepinv:DRUNet:{}"):
        with pytest.raises(ValueError, match="would run code"):
            wt.load_model(spec.format(tmp_path / "net.pth"))
    assert not (tmp_path / "ran").exists()


def test_downloaded_weights_are_used_and_offline_is_an_error(monkeypatch):
    weights = deepinv.models.DnCNN(1, 1, pretrained=None).state_dict()
    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", lambda *a, **k: weights)
    assert_close(wt.load_model("deepinv:DnCNN").state_dict(), weights)

    def offline(*args, **kwargs):
        raise urllib.error.URLError("no network")

    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", offline)
    with pytest.raises(OSError, match="could not download"):
        wt.load_model("deepinv:DnCNN")


def test_weights_are_never_left_random(tmp_path):
    torch.save({"weight": torch.ones(1)}, tmp_path / "other.pth")
    with pytest.raises(ValueError, match="do not fit"):
        wt.load_model(f"deepinv:DnCNN:{tmp_path / 'other.pth'}")
    with pytest.raises(ValueError, match="no known architecture"):
        wt.load_model(tmp_path / "other.pth")
    with pytest.raises(ValueError, match="no weights"):
        wt.load_model("deepinv:UNet")


def test_factories_and_unknown_names():
    assert wt.load_model("tests.models.test_specs:factory") is blur
    assert wt.load_model("tests.helpers:blur") is blur
    with pytest.raises(ValueError, match="unknown model"):
        wt.load_model("best")
    with pytest.raises(ValueError, match="cannot import"):
        wt.load_model("no.such:thing")
