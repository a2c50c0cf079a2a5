import ast
import inspect
import textwrap
import urllib.error

import deepinv
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import noisy
from wildtorch.blackbox.traits import has_strength

CLASSES = {
    name: kind
    for name, kind in vars(deepinv.models).items()
    if inspect.isclass(kind) and issubclass(kind, deepinv.models.Denoiser)
}
REFUSED = """ADMUNet AnscombeDenoiser AutoEncoder Client ComplexDenoiserWrapper Denoiser
DiffusersDenoiserWrapper EDMPrecond EquivariantDenoiser MMSE Poisson2Sparse ScoreModelWrapper
UNet""".split()  # noqa: SIM905
HUGE = ("DiffUNet", "NCSNpp")  # these run on the meta device, which gives only shapes


def uses_a_level(kind):
    """Tell from the source whether `forward` ever reads a noise level that it takes."""
    body = ast.parse(textwrap.dedent(inspect.getsource(kind.forward)))
    read = {node.id for node in ast.walk(body) if isinstance(node, ast.Name)}
    return bool(read & set(inspect.signature(kind.forward).parameters) & {"sigma", "ths", "t"})


@pytest.fixture
def hub(monkeypatch):
    """Answer every download, and list the files asked for; the weights stay as they were built."""
    asked = []

    def download(url, **_):
        asked.append(url)
        return {"params": {}}

    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", download)
    monkeypatch.setattr(nn.Module, "load_state_dict", lambda *_, **__: None)
    return asked


@pytest.mark.parametrize("name", [*CLASSES, "GSDRUNet"])
def test_every_denoiser_works_or_is_refused_in_one_line(name, hub, capsys):
    if name in REFUSED:
        with pytest.raises(ValueError, match=rf"^deepinv[^\n]* {name}[^\n]*$"):
            wt.load_model(f"deepinv:{name}")
        return
    with torch.device("meta" if name in HUGE else "cpu"), torch.no_grad():
        model = wt.load_model(f"deepinv:{name}")
        y = torch.rand(
            1, 1, *(64, 64) if name in HUGE else (16, 16) if name == "DScCP" else (32, 32)
        )
        assert has_strength(model) == (name == "GSDRUNet" or uses_a_level(CLASSES[name]))
        assert model(y, *[0.1] * has_strength(model)).shape == y.shape
    assert bool(hub) == any(True for _ in model.parameters())
    assert not any("color" in url for url in hub) or model.channels == 3
    assert not capsys.readouterr().out


def test_the_colour_ffdnet_has_its_own_size(hub):
    wt.load_model("deepinv:FFDNet", channels=3)
    assert "ffdnet_color" in hub[0]


def test_only_deepinvs_own_forward_is_known_to_ignore_sigma():
    class Mine(deepinv.models.MedianFilter):
        def forward(self, x, sigma=0.1):
            return x + sigma * (super().forward(x) - x)

    wrapped = deepinv.models.EquivariantDenoiser
    assert has_strength(Mine())
    assert has_strength(wrapped(Mine()))
    assert not has_strength(wrapped(deepinv.models.MedianFilter()))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("DnCNN", {"in_channels": 1, "out_channels": 1, "depth": 4, "nf": 6, "bias": False}),
        ("DRUNet", {"in_channels": 1, "out_channels": 1, "nb": 2, "nc": (4, 6, 8, 8)}),
        ("FFDNet", {"img_channels": 1, "n_conv_layers": 4, "nf": 6}),
        ("UNet", {"channels_per_scale": [4, 6, 8], "batch_norm": False}),
    ],
)
def test_the_size_is_read_from_a_file(tmp_path, name, options):
    options = options if name == "UNet" else options | {"pretrained": None}
    original, y = CLASSES[name](**options).eval(), noisy(32, colour=True)[0]
    torch.save(original.state_dict(), tmp_path / "net.pth")
    loaded = wt.load_model(f"deepinv:{name}:{tmp_path / 'net.pth'}", channels=3)
    assert_close(loaded(y, 0.1)[:, 1:2], original(y[:, 1:2], 0.1))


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
    torch.save(deepinv.models.GSDRUNet(nc=(4, 4, 4, 4)).state_dict(), tmp_path / "gs.pth")
    with pytest.raises(ValueError, match="GSDRUNet's"):
        wt.load_model(f"deepinv:DRUNet:{tmp_path / 'gs.pth'}")
