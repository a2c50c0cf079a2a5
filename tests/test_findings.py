import copy
import pickle
import re
from pathlib import Path

import pytest
import torch

import wildtorch as wt
from tests.helpers import blur, codes, noisy
from wildtorch.findings import Finding

ROOT = Path(__file__).parents[1]


def test_a_warning_is_a_string_that_keeps_its_code():
    risk = wt.estimate(blur, torch.cat([noisy(64)[0], torch.ones(1, 1, 64, 64)]))
    (warning,) = (w for w in risk.warnings if w.startswith("item 1: there is no noise"))
    for twin in (warning, copy.deepcopy(warning), pickle.loads(pickle.dumps(warning))):
        assert (twin, twin.code) == (str(warning), "no_noise")


def test_the_search_and_the_theorems_give_codes_too():
    y = noisy(64)[0]
    with pytest.warns(UserWarning, match="edge"):
        assert "at_edge" in codes(wt.select(wt.denoisers.tv, y, gammas=[0.001, 0.002]))
    assert "moves_its_fit" in codes(wt.certify(lambda u: u / 2, y))


def test_the_manual_lists_every_code():
    """Codes are a promise, so renaming a finding must fail here."""
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "limits.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(finding.name.lower() for finding in Finding)


def test_objects_pickled_by_the_first_release_still_open():
    stored = torch.load(ROOT / "tests" / "stored" / "objects-0.1.pt", weights_only=False)
    assert isinstance(stored["selection"], wt.Selection)
    assert set(codes(stored["selection"])) == {"unknown"}
    metric = stored["metric"]
    metric.update(lambda u: u, 0.5 + 0.1 * torch.randn(1, 1, 64, 64))
    assert metric.images == 2
    assert metric.compute()["psnr"].item() == pytest.approx(26.02, abs=0.2)  # its sigma and peak


def test_objects_pickled_by_the_second_release_still_open():
    stored = torch.load(ROOT / "tests" / "stored" / "objects-56a6a37.pt", weights_only=False)
    for name in ("Risk", "Selection", "Sweep", "Comparison", "Evaluation", "Refit", "Certificate"):
        assert isinstance(stored[name], getattr(wt, name))
        assert repr(stored[name]) == stored["reprs"][name]
    assert stored["Risk"].drift.shift.tolist() == [[0, 0]]
    assert "few_pixels" in codes(stored["Risk"])
    y = 0.5 + 0.1 * torch.randn(1, 1, 64, 64)
    stored["metric"].update(lambda u: u, y)
    assert stored["metric"].compute()["psnr"].item() == pytest.approx(26.02, abs=0.3)
    assert torch.equal(stored["blind"](y), wt.load_model("blind")(y))
