import json
import shutil
from pathlib import Path

import pytest
import tifffile

import wildtorch as wt
from tests.helpers import decibels, mse, picture, shots

STORED = Path(__file__).parents[1] / "stored"


def test_the_command_blends_unless_a_model_is_named(run):
    x = picture(64)
    tifffile.imwrite("band.tif", shots(x, "band", count=1)[0][0, 0].numpy())
    (mixed,) = run("denoise band.tif -o mixed.tif --json").rows
    (plain,) = run("denoise band.tif -o plain.tif --json --model pretrained").rows
    assert (mixed["model"], mixed["gamma"]) == (plain["model"], plain["gamma"])
    assert mixed["blend"] == mixed["channels"][0]["blend"] > 0.5
    assert "blend" not in plain | plain["channels"][0]
    assert decibels(*(mse(wt.read_image(f"{n}.tif"), x) for n in ("plain", "mixed"))) > 1
    assert wt.denoise_file("band.tif", "same.tif", device="cpu")[0]["blend"] == mixed["blend"]


@pytest.mark.parametrize(("flags", "blends"), [("", True), ("--rho 1.2", False)])
def test_the_table_shows_the_weight_and_the_wild_bound_takes_no_mix(run, flags, blends):
    assert ("blend" in run(f"denoise colour.png -o out.png {flags}").out.split()) == blends


def test_the_pages_of_a_stack_share_the_weight(run):
    pages = [page[0, 0].numpy() for page in shots(picture(48), count=2)]
    tifffile.imwrite("stack.tif", pages, photometric="minisblack")
    first, second = run("denoise stack.tif -o out.tif --json").rows
    assert 0 < first["blend"] == second["blend"]


def test_a_file_that_an_earlier_release_finished_still_skips(run):
    shutil.copytree(STORED / "resume-2", ".", dirs_exist_ok=True)
    (record,) = Path("out/.wildtorch").iterdir()
    assert json.loads(record.read_text())["format_version"] == 2
    for flags in ("", "--model pretrained"):
        assert run(f"denoise ramp.png -o out --json {flags}").rows[0]["skipped"]
    assert "ramp.png" in run("denoise ramp.png a.png -o out").out


def test_a_blend_is_not_taken_for_the_plain_network(run):
    shutil.copy(STORED / "resume-2" / "ramp.png", ".")
    skipped = [run("denoise ramp.png -o out --json").rows[0]["skipped"] for _ in range(2)]
    assert skipped == [False, True]
    assert "--force" in run("denoise ramp.png -o out --model pretrained").err
