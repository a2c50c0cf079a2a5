import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.helpers import free_port, noisy
from wildtorch.pipeline import denoise


def pixels(name):
    return np.asarray(Image.open(name)).astype(float)


def test_one_file_with_its_table_and_report(run):
    done = run("denoise a.png -o out.png --report report.png --local")
    assert done.code == 0
    assert "95% bound" in done.out
    assert Image.open("report.png").width > 1000
    before, after = (
        ((pixels(name) - pixels("clean.png")) ** 2).mean() for name in ("a.png", "out.png")
    )
    assert after < 0.6 * before


def test_json_is_in_the_files_units(run):
    (row,) = run("denoise a.png -o out.png --json").rows
    assert row["mse"] == pytest.approx(
        ((pixels("out.png") - pixels("clean.png")) ** 2).mean(), rel=0.3
    )
    assert row["psnr"] == pytest.approx(10 * np.log10(255**2 / row["mse"]), abs=1e-3)
    assert (row["format_version"], row["file"], row["peak"]) == (1, "a.png", 255)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("u2", 16, 100), ("f4", 1, -128), ("f8", 1e-9, 5), ("i4", 1000, -(10**9))],
)
def test_scale_and_offset_do_not_matter(run, dtype, scale, offset):
    tifffile.imwrite("b.tif", (pixels("a.png") * scale + offset).astype(dtype))
    plain, scaled = run("denoise a.png b.tif -o out --json").rows
    result = tifffile.imread("out/b.tif")
    assert result.dtype == dtype
    assert (
        np.abs(((result.astype(float) - offset) / scale).clip(0, 255) - pixels("out/a.png")).max()
        < 0.6
    )
    assert scaled["mse"] == pytest.approx(plain["mse"] * scale**2, rel=1e-3)


def test_grey_in_other_clothes_and_alpha(run):
    grey = Image.open("a.png")
    grey.convert("RGB").save("rgb.png")
    grey.save("named.jpg", "PNG")
    Image.merge("LA", [grey, grey.rotate(90)]).save("alpha.png")
    assert run("denoise a.png rgb.png named.jpg alpha.png -o out").code == 0
    for result in (
        pixels("out/rgb.png")[..., 2],
        pixels("out/named.jpg"),
        pixels("out/alpha.png")[..., 0],
    ):
        np.testing.assert_array_equal(result, pixels("out/a.png"))
    np.testing.assert_array_equal(pixels("out/alpha.png")[..., 1], grey.rotate(90))


def test_stacks_and_constant_pages(run):
    stack = np.stack([pixels("a.png"), np.full((64, 64), 7)]).astype("u1")
    tifffile.imwrite("stack.tif", stack)
    rows = run("denoise stack.tif -o out.tif --json").rows
    np.testing.assert_array_equal(tifffile.imread("out.tif")[1], stack[1])
    assert "no noise" in rows[1]["warnings"][0]
    assert rows[1]["warning_codes"] == ["no_noise"]
    assert rows[1]["mse"] < 1e-3
    assert "cannot hold 2 pages" in run("denoise stack.tif -o out.png").err


def test_bad_files_get_a_line_each_and_the_rest_go_on(run):
    Path("empty.png").touch()
    Image.new("L", (50, 1)).save("row.png")
    np.save("text.npy", np.full((20, 20), "a"))
    done = run("denoise empty.png row.png text.npy missing.png a.png -o out --json")
    assert done.code == 1
    assert [row["file"] for row in done.rows] == ["a.png"]
    causes = [
        "empty.png: the file is empty",
        "least size is 16x16",
        "not numbers",
        "missing.png: No such",
        "4 of 5",
    ]
    assert all(cause in line for cause, line in zip(causes, done.err.splitlines(), strict=True))


def test_nothing_is_overwritten_without_force_and_never_an_input(run):
    Path("out.png").write_text("mine")
    original = Path("a.png").read_bytes()
    assert "--force" in run("denoise a.png -o out.png").err
    assert run("denoise a.png -o new.png --report out.png").code == 1
    assert Path("out.png").read_text() == "mine"
    assert "is an input" in run("denoise a.png -o a.png --force").err
    assert run("denoise a.png colour.png -o . --force").code == 1
    assert Path("a.png").read_bytes() == original
    assert run("denoise a.png -o out.png --force").code == 0


def test_two_inputs_never_share_an_output(run):
    Path("other").mkdir()
    Path("colour.png").rename("other/A.png")
    rows = run("denoise a.png other/A.png -o out --json --model tv").rows
    assert len({row["output"].lower() for row in rows}) == len(list(Path("out").glob("*.png"))) == 2


def test_a_rerun_after_an_interruption_skips_what_is_done(run, monkeypatch):
    command, write = "denoise a.png colour.png -o out --json", denoise.write_picture

    def dies_on_colour(picture, *args, **options):
        lost = write(picture, *args, **options)
        if picture.infos[0].shape[2] == 3:
            raise KeyboardInterrupt
        return lost

    with monkeypatch.context() as patch:
        patch.setattr(denoise, "write_picture", dies_on_colour)
        first = run(command)
    assert first.code == 130
    assert not Path("out/colour.png").exists()
    again = run(command)
    assert [row["skipped"] for row in again.rows] == [True, False]
    assert again.rows[0]["mse"] == first.rows[0]["mse"]
    assert "--force" in run(command + " --model tv").err  # another job's output is not ours


def on_two_ranks(line):
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-port {free_port()}"
    launch += " --master-addr 127.0.0.1"
    return subprocess.check_output(
        [sys.executable, *f"{launch} -m wildtorch {line}".split()],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        timeout=240,
    )


@pytest.mark.slow
def test_two_ranks_evaluate_each_file_once(run):
    out = on_two_ranks("evaluate a.png colour.png --model tv --json --device cpu --csv two.csv")
    assert sorted(json.loads(line)["file"] for line in out.splitlines()) == ["a.png", "colour.png"]
    lines = Path("two.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in lines[1:]] == ["a.png", "colour.png"]


def test_the_papers_rule_smooths_more_at_a_larger_rho(run):
    line = "denoise a.png --model tv --criterion bound --force -o out"
    low, high = (run(f"{line} --json --rho {rho}").rows[0] for rho in (1, 1.5))
    assert high["gamma"] > 1.2 * low["gamma"]
    assert (high["confidence"], "fixed_rho" in high["warning_codes"]) == (None, True)
    assert "bound at rho 1.5" in run(f"{line} --rho 1.5").out
    assert "--force" in run("denoise a.png --model tv -o out").err  # the record knows the rule
    assert "no gamma" in run(f"{line} --model blind").err
    with pytest.raises(SystemExit):
        run(f"{line} --local")


def test_the_papers_rule_pools_a_stack(run):
    np.save("stack.npy", noisy(48, count=3)[0][:, 0].numpy())
    line = "denoise stack.npy --axes TYX --model tv --criterion bound --json --force -o out.npy"
    low, high = ({row["gamma"] for row in run(f"{line} --rho {rho}").rows} for rho in (1, 1.5))
    assert len(low) == len(high) == 1
    assert min(high) > 1.2 * min(low)


@pytest.mark.slow
def test_two_ranks_match_one_process(run):
    line = "denoise a.png colour.png clean.png --json --device cpu -o"
    alone, out = run(f"{line} one").rows, on_two_ranks(f"{line} two")
    shared = {row["file"]: row["mse"] for row in map(json.loads, out.splitlines())}
    assert shared == pytest.approx({row["file"]: row["mse"] for row in alone}, rel=1e-3)
    assert np.abs(pixels("one/colour.png") - pixels("two/colour.png")).max() <= 1


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--model best", "unknown model"),
        ("--device tpu", "not available"),
        ("--report r.txt", "cannot save"),
    ],
)
def test_bad_options_fail_in_one_line(run, option, cause):
    done = run(f"denoise a.png -o out.png {option}")
    assert (done.code, len(done.err.splitlines())) == (1, 1)
    assert cause in done.err


@pytest.mark.slow
def test_help_imports_nothing_heavy():
    code = "import sys, wildtorch.cli.main; "
    code += "print({'deepinv', 'matplotlib', 'torchvision', 'PIL'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_version_1_record_is_honoured(run):
    def sha(data):
        return hashlib.sha256(data).hexdigest()

    Path("out/.wildtorch").mkdir(parents=True)
    Path("out/a.png").write_bytes(b"done")
    options = {"model": "pretrained", "local": False, "confidence": 0.95, "seed": 0}
    record = {
        "format_version": 1,
        "input": sha(Path("a.png").read_bytes()),
        "options": options | dict.fromkeys(("sigma", "peak", "correlated")),
        "output": sha(b"done"),
        "rows": [{"page": 0, "pages": 1, "mse": 12.5, "warnings": ["too few pixels"]}],
    }
    Path(f"out/.wildtorch/{sha(b'a.png')[:24]}.json").write_text(json.dumps(record))
    (row,) = run("denoise a.png -o out --json").rows
    assert (row["mse"], row["skipped"]) == (12.5, True)
    assert (row["warnings"], row["warning_codes"]) == (["too few pixels"], ["unknown"])


def test_the_blind_model_needs_no_gamma(run):
    (row,) = run("denoise a.png -o out.png --model blind --json").rows
    errors = [np.square(pixels(name) - pixels("clean.png")).mean() for name in ("out.png", "a.png")]
    assert row["gamma"] is None
    assert errors[0] < errors[1]


def test_the_wild_bound_at_the_matched_rho(run):
    line = "denoise a.png --model tv --force -o out.png --criterion bound"
    (row,), (named,) = run(f"{line} --json").rows, run(f"{line} --rho auto --json").rows
    assert row == named
    assert (row["confidence"], row["rho"] > 1) == (0.95, True)
    assert row["bound"] > np.square(pixels("out.png") - pixels("clean.png")).mean()
    assert "95% wild bound" in run(line).out
    assert run("denoise a.png -o blind.png --model blind --rho auto --json").rows[0]["rho"] >= 1
