import json
from types import SimpleNamespace

import pytest
from PIL import Image

from tests.helpers import noisy
from wildtorch.cli.main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder that holds a.png, its reference and a colour picture."""
    monkeypatch.chdir(tmp_path)
    y, x = noisy(64, 0.06)
    for name, image in (("a.png", y), ("clean.png", x), ("colour.png", noisy(48, colour=True)[0])):
        pixels = (image[0].clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(2)
        Image.fromarray(pixels.numpy()).save(name)

    def command(line, *more):
        code = main([*line.split(), *more])
        out, err = capsys.readouterr()
        rows = [json.loads(row) for row in out.splitlines()] if "--json" in line else None
        return SimpleNamespace(code=code, out=out, err=err, rows=rows)

    return command
