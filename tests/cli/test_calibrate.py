from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import wildtorch as wt
from tests.helpers import mosaic, ringing, scenes, seed, stored_profile
from wildtorch.noise.weights import OwnWeights

QUICK = "--model tikhonov --steps 8"


def save(name, x):
    Path(name).parent.mkdir(exist_ok=True)
    np.save(name, (1000 + 4000 * x.squeeze().numpy()).round().astype(np.uint16))


@pytest.fixture
def pairs(run):
    """Fill a folder with five scenes' twins and references, as the files of a microscope."""
    for i, x in enumerate(scenes(5).split(1)):
        for name in ("noisy", "twin"):
            save(f"pairs/{i}_{name}.npy", ringing(x))
        save(f"pairs/{i}_clean.npy", x)
    save("new.npy", ringing(scenes(1, start=50), generator=seed()))
    return " ".join(f"pairs/{i}_noisy.npy" for i in range(5))


def test_calibrate_and_then_denoise_with_a_guarantee(run, pairs):
    made = run(f"calibrate {pairs} --clean pairs -o p.st --confidence 0.5 --report r.png {QUICK}")
    assert made.code == 0
    assert [line.split()[0] for line in made.out.splitlines()[1:3]] == ["before", "after"]
    assert "50% bound is guaranteed" in made.out
    assert "calibrating" in made.err
    assert Path("r.png").exists()

    denoise = "denoise new.npy -o out.npy --force --profile p.st"
    (row,) = run(f"{denoise} --model tikhonov --confidence 0.5 --json").rows
    assert (row["guaranteed"], row["pairs_needed"]) == (True, 0)
    assert "other_level" not in row["warning_codes"]
    assert "needs pairs of 18 more" in run(f"{denoise} --model tikhonov").out
    assert "needs the model" in run(f"{denoise} --model tv --confidence 0.5").out
    ranking = "evaluate new.npy --model tikhonov --model tv --profile p.st --confidence 0.5"
    assert [row["guaranteed"] for row in run(f"{ranking} --json").rows] == [True, False]
    colour = run("evaluate colour.png --model tv --profile p.st --json")
    assert "other_channels" in colour.rows[0]["warning_codes"]

    # Python takes the profile too, but its pictures are not scaled as the file's were.
    y, profile = wt.read_image("new.npy"), wt.load_profile("p.st")
    risk = wt.select(wt.denoisers.tikhonov, y, profile=profile, confidence=0.5).risk
    assert not risk.guaranteed
    assert "other_level" not in [warning.code for warning in risk.warnings]


def test_twins_in_the_same_folder_and_json(run, pairs):
    for path in Path("pairs").glob("*_clean.npy"):
        path.unlink()
    (row,) = run(f"calibrate pairs --twin pairs -o p.st --json {QUICK}").rows
    assert row | wt.load_profile("p.st").summary == row
    assert (row["format_version"], row["pairs"], row["partner"]) == (1, 5, "twin")
    assert (row["guaranteed"], row["pairs_needed"]) == (False, 18)


def test_the_pages_of_a_stack_are_pairs_of_one_scene_and_a_mosaic_is_one_pair(run):
    x = mosaic(scenes(6, 72).view(2, 3, 72, 72))
    for name in ("a.npy", "b.npy"):
        frames = wt.simulate.gaussian(x, 0.02).squeeze(1).numpy()
        frames[:, :3, :5] = np.nan
        np.save(name, frames)
    (row,) = run(f"calibrate a.npy --twin b.npy --axes TYX -o p.st --json {QUICK}").rows
    assert (row["pairs"], row["scenes"], len(row["held_out"])) == (2, 1, 2)
    assert row["before"]["psnr_error"] < 1.5


def test_the_blind_model_is_the_profiles_pilot_and_a_record_notices_a_change(run, tmp_path):
    path, arrays = stored_profile(tmp_path), dict(wt.bundled.arrays_of("noise"))
    arrays["pilot.out_residual.weight"] = 0.9 * arrays["pilot.out_residual.weight"]
    replace(wt.load_profile(path), weights=OwnWeights(arrays)).save(path)
    np.save("y.npy", wt.read_image("a.png").squeeze().numpy())
    line = f"denoise y.npy -o out/ --model blind --json --profile {path.name}"
    assert [run(line).rows[0]["skipped"] for _ in range(2)] == [False, True]
    profile = wt.load_profile(path)
    pilot = wt.estimate(wt.load_model("blind"), wt.read_image("y.npy"), profile=profile).denoised
    assert torch.allclose(wt.read_image("out/y.npy"), pilot, atol=1e-4)
    assert not torch.allclose(wt.load_model("blind")(wt.read_image("y.npy")), pilot, atol=1e-3)
    (row,) = wt.denoise_file("y.npy", "out/", model="blind", profile=path)
    assert row["skipped"]

    replace(profile, levels=(0.01, 0.2)).save(path)
    for changed in (line, line.partition(" --profile")[0]):
        assert "--force" in run(changed).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pairs/0_noisy.npy --twin pairs/0_twin.npy -o p.st", "at least two pairs"),
        ("pairs/0_noisy.npy pairs/1_noisy.npy --twin wrong -o p.st", "same scene"),
        ("pairs/0_noisy.npy pairs/2_noisy.npy --twin wrong -o p.st", "copies of one frame"),
        ("pairs/0_noisy.npy pairs/3_noisy.npy --twin wrong -o p.st", "no twin for it"),
        ("pairs/0_noisy.npy pairs/1_noisy.npy --twin none -o p.st", "no such file"),
        ("pairs/0_noisy.npy pairs/1_noisy.npy --twin pairs -o a.png", "already exists"),
        (
            "pairs/0_noisy.npy pairs/1_noisy.npy --twin pairs -o pairs/0_twin.npy --force",
            "an input",
        ),
        ("pairs/0_noisy.npy pairs/1_noisy.npy --twin pairs -o p.st --model none", "unknown model"),
    ],
)
def test_a_fault_is_one_line_and_nothing_is_written(run, pairs, arguments, message):
    Path("wrong").mkdir()
    for number, source in enumerate(("0_twin", "4_twin", "2_noisy")):
        Path(f"wrong/{number}_twin.npy").write_bytes(Path(f"pairs/{source}.npy").read_bytes())
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    found = run(f"calibrate {arguments} --report r.png")
    assert (found.code, found.err.count("\n")) == (1, 1)
    assert message in found.err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before


def test_a_damaged_profile_stops_the_run_before_any_output(run):
    Path("p.st").write_bytes(b"nothing")
    found = run("denoise a.png -o out.png --profile p.st")
    assert (found.code, Path("out.png").exists()) == (1, False)
    assert "p.st is damaged" in found.err
