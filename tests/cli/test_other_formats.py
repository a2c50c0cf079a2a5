import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import wildtorch as wt
from tests.helpers import noisy

HEADS = {
    "IM0001": (bytes(128) + b"DICM", "pydicom"),
    "old.dcm": (b"\x08\0\x05\0", "pydicom"),
    "a.czi": (b"ZISRAWFILE", "czifile"),
    "a.bin": (b"\xda\xce\xbe\x0a", "nd2.imread"),
    "a.lif": (b"\x70\0\0\0\x10\0\0\0\x2a", "liffile"),
    "a.ims": (b"\x89HDF\r\n\x1a\n", "h5py"),
    "a.cr2": (b"II*\0\x10\0\0\0CR", "rawpy"),
    "a.raf": (b"FUJIFILMCCD-RAW", "rawpy"),
}


@pytest.mark.parametrize("name", [*HEADS, "a.NEF", "volume"])
def test_one_line_says_how_to_read_it(run, name):
    if name == "volume":
        Path(name).mkdir()
        Path(name, ".zarray").write_text("{}")
    elif name == "a.NEF":  # its first image is a preview
        tifffile.imwrite(name, np.zeros((20, 20), "u1"))
    else:
        Path(name).write_bytes(HEADS[name][0] + b"\xff" * 400)
    library = HEADS[name][1] if name in HEADS else {"volume": "zarr", "a.NEF": "rawpy"}[name]
    found = run(f"denoise {name} -o out.tif --model tv")
    assert (found.code, found.err.count("\n"), Path("out.tif").exists()) == (1, 1, False)
    assert library in found.err


def test_a_folders_packed_fits_are_taken_and_the_rest_is_counted(run):
    pixels = (1000 * noisy(32)[0][0, 0]).numpy().astype("i2")
    Path("night/cube.zarr/0").mkdir(parents=True)
    fits.writeto("night/a.fits", pixels)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels)]).writeto("night/b.fits.fz")
    for name in ("log.txt", "more.txt", ".hidden", "cube.zarr/zarr.json", "cube.zarr/0/0"):
        Path("night", name).write_text("{}")
    Path("night/IM1").write_bytes(HEADS["IM0001"][0])
    for _ in range(2):  # our own output is not counted
        found = run("denoise night -o night/out --model tv")
        assert (
            "passed over 4 file(s) in no format that is read (2 .txt, 1 DICOM, 1 Zarr)" in found.err
        )
    np.testing.assert_array_equal(
        *(fits.getdata(f"night/out/{n}") for n in ("a.fits", "b.fits.fz"))
    )
    assert "passed over 4" in run("evaluate night --model tv").err
    with pytest.warns(UserWarning, match="passed over 4"):
        wt.denoise_file("night", "night/out", model="tv")


def test_the_manuals_example_runs(run):
    y, x = noisy(32, count=2)
    with h5py.File("scan.h5", "w") as file:
        file["frames"] = y[:, 0].numpy()
    page = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], {})
    assert np.square(np.load("denoised.npy") - x[:, 0].numpy()).mean() < 0.1**2 / 2
