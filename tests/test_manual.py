"""Every Python snippet of the manual runs, page by page and in order.

The README's must stand alone. The guides may use the few names that `_names` gives them.
"""

import re
from pathlib import Path

import deepinv
import h5py
import numpy as np
import pytest
import torch
from astropy.io import fits
from sybil import Sybil
from sybil.parsers.markdown import PythonCodeBlockParser
from torch import nn

import wildtorch as wt
from tests.helpers import blur, mix, picture, scenes, seed, shots

ROOT = Path(__file__).parents[1]
PAGES = [own for own in sorted(ROOT.glob("docs/*.md")) if "```python" in own.read_text()]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


class Reconstructor(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, y, physics=None, **_):
        return blur(y) + 0.01 * self.conv(y)


class Pairs(deepinv.datasets.ImageDataset):
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index], self.y[index]


def _names(page):
    x, model = scenes(2, 32), Reconstructor()
    y, y2, y3 = shots(x, count=3)
    noise = deepinv.physics.GaussianNoise(0.1)
    physics = deepinv.physics.Blur(
        torch.ones(1, 1, 3, 3) / 9, padding="circular", noise_model=noise
    )
    names = {"wt": wt, "torch": torch, "deepinv": deepinv, "device": "cpu", "x": x, "y": y}
    names |= {"y2": y2, "y3": y3, "noisy": y, "twins": y2, "model": model, "net": wt.denoisers.tv}
    names |= {"pnp": wt.ProxGradient(mix), "loader": [y, y2], "validation_loader": [y]}
    names |= {"physics": physics, "blur": physics, "reconstructor": model, "denoiser": mix}
    names |= {"train_for": lambda u, steps: mix(u, 300 / steps)}
    if page.stem == "training":
        names["loader"] = torch.utils.data.DataLoader(Pairs(x, y), batch_size=2)
        names["optimizer"] = torch.optim.Adam(model.parameters())
    if page.stem == "inverse":
        names |= {"images": x, "measurements": physics(x)}
    if page.stem == "speed":
        from wildtorch.integrations.torchmetrics import WildMetric

        names |= {"metric": WildMetric(), "loader": []}  # test_compiling.py pays for compiling
    return names


def run(page, names):
    document = Sybil([PythonCodeBlockParser()]).parse(page)
    document.namespace.update(names)
    examples = list(document.examples())
    assert len(examples) == page.read_text().count("```python")
    for example in examples:
        example.evaluate()
    return document.namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_guide(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.stem == "calibration":
        monkeypatch.setitem(wt.calibrate.__wrapped__.__kwdefaults__, "steps", 8)
    sky = wt.simulate.gaussian(picture(32), 0.1, generator=seed())[0].numpy()
    with h5py.File("scan.h5", "w") as file:
        file["frames"] = np.concatenate([sky, sky[:, ::-1]])
    fits.writeto("sky.fits", sky[0])
    run(page, _names(page))


def test_the_readme_prints_what_it_shows(capsys):
    page = ROOT / "README.md"
    names = run(page, {})
    shown = re.search("```text\n(.*?)```", page.read_text(), re.DOTALL)[1]
    found = (re.findall(r"\d\.\d+", text)[:4] for text in (capsys.readouterr().out, shown))
    np.testing.assert_allclose(*np.array(list(found), float), atol=1.01e-4)
    assert names["risk"].bound > names["true"]
    assert names["metric"].compute()["psnr"].item() == pytest.approx(25, abs=0.5)
    assert names["found"].ranking == ["network", "tv"]
