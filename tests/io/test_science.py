import io
import sys

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits

import wildtorch as wt
from tests.io.helpers import pages_of, saved, sheets_of, values, write

VOLUME = values(3, 20, 24, dtype="i2")


@pytest.mark.parametrize("as_float", [False, True])
def test_mrc(tmp_path, as_float):
    with mrcfile.new(tmp_path / "a.mrc", VOLUME) as file:
        file.voxel_size, file.header.origin.x = (1.1, 1.2, 5), 7
        file.set_extended_header(np.arange(16, dtype="u1"))
        file.header.exttyp = b"SERI"
        file.add_label("a tilt series")
        labels = file.get_labels()
    path = saved(tmp_path / "a.mrc", tmp_path / "b.mrc", as_float=as_float)
    assert mrcfile.validate(path, io.StringIO())
    with mrcfile.open(path) as file:
        np.testing.assert_array_equal(
            file.data, VOLUME.astype("f4" if as_float else "i2"), strict=True
        )
        assert file.voxel_size.item() == pytest.approx((1.1, 1.2, 5))
        assert (file.header.origin.x, file.get_labels()) == (7, labels)
        assert file.extended_header.tobytes() == bytes(range(16))


def test_imods_unsigned_bytes_and_a_new_mrcs_pixel_size(tmp_path):
    grey = values(20, 24, dtype="u1", top=256)
    mrcfile.write(tmp_path / "a.mrc", grey.view("i1"), voxel_size=2.5)
    with (tmp_path / "a.mrc").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    between = saved(saved(tmp_path / "a.mrc", tmp_path / "b.mrc"), tmp_path / "c.tif", "TIFF")
    with mrcfile.open(saved(between, tmp_path / "d.mrc", "MRC")) as file:
        np.testing.assert_array_equal(file.data, grey)
        assert file.voxel_size.x == pytest.approx(2.5)


@pytest.mark.parametrize("as_float", [False, True])
@pytest.mark.parametrize(
    ("name", "kind"), [("a.nii", nibabel.Nifti1Image), ("a.nii.gz", nibabel.Nifti2Image)]
)
def test_nifti(tmp_path, name, kind, as_float):
    image = kind(values(20, 24, 3, 2, dtype="i2"), np.diag([0.5, 0.6, 3, 1]))
    image.header.set_slope_inter(0.25, -3)
    image.header["descrip"] = b"T1"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a phantom"))
    nibabel.save(image, tmp_path / name)
    old = nibabel.load(tmp_path / name)
    new = nibabel.load(saved(tmp_path / name, tmp_path / f"new-{name}", as_float=as_float))
    np.testing.assert_array_equal(new.get_fdata(), old.get_fdata())
    np.testing.assert_array_equal(new.affine, old.affine)
    assert (new.header["descrip"], new.header.extensions) == (b"T1", old.header.extensions)
    assert new.get_data_dtype() == ("f4" if as_float else "i2")
    true = old.get_fdata().T
    np.testing.assert_array_equal(wt.read_image(tmp_path / name).view(true.shape), true)
    np.testing.assert_array_equal(
        tifffile.imread(saved(tmp_path / name, tmp_path / "b", "TIFF")), true
    )


@pytest.mark.parametrize("as_float", [False, True])
@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_keeps_its_cards_and_copies_the_other_extensions(tmp_path, name, as_float):
    science, errors = values(20, 24, top=60000), values(20, 24, dtype="f4")
    units = fits.HDUList([fits.PrimaryHDU(header=fits.Header({"OBJECT": "M31"}))])
    units.append(fits.ImageHDU(science, fits.Header({"CRVAL1": 10.68}), name="SCI"))
    units.append(fits.ImageHDU(errors, name="ERR"))
    units.append(fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5])]))
    units.append(fits.CompImageHDU(VOLUME, name="SCI"))
    units.writeto(tmp_path / name, checksum=True)
    assert len(sheets_of(tmp_path / name)) == 4
    path = saved(tmp_path / name, tmp_path / f"new-{name}", as_float=as_float)
    with fits.open(path, checksum=True) as new:
        new.verify("exception")
        assert (new[0].header["OBJECT"], new[1].header["CRVAL1"]) == ("M31", 10.68)
        assert new[1].data.dtype.kind == ("f" if as_float else "u")
        for number, data in ((1, science), (2, errors), (4, VOLUME)):
            np.testing.assert_array_equal(new[number].data, data)
        assert new[3].data["flux"] == [1.5]


def test_fits_scaling_and_blanks(tmp_path):
    unit = fits.PrimaryHDU(VOLUME[0].copy())
    unit.header.update(BSCALE=0.5, BZERO=10, BLANK=int(VOLUME[0, 0, 0]))
    unit.writeto(tmp_path / "a.fits")
    assert sheets_of(tmp_path / "a.fits")[0].nodata == VOLUME[0, 0, 0]
    for as_float in (False, True):
        path = saved(tmp_path / "a.fits", tmp_path / f"{as_float}.fits", as_float=as_float)
        np.testing.assert_array_equal(fits.getdata(path), fits.getdata(tmp_path / "a.fits"))
    assert write(tmp_path / "a.fits", tmp_path / "b.tif", "TIFF") == ["FITS header"]


def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch):
    fits.writeto(tmp_path / "a.fits", VOLUME)
    monkeypatch.setitem(sys.modules, "astropy.io.fits", None)
    with pytest.raises(ValueError, match=r"a\.fits: FITS files need astropy.*\[science\]"):
        wt.read_image(tmp_path / "a.fits")


def test_a_stack_that_is_cut_short(tmp_path):
    mrcfile.write(tmp_path / "a.mrc", VOLUME)
    (tmp_path / "a.mrc").write_bytes((tmp_path / "a.mrc").read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"a\.mrc: damaged or truncated MRC"):
        pages_of(tmp_path / "a.mrc")


def test_nan_is_refused_or_kept(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.where(np.eye(20), np.nan, values(20, 20)))
    with pytest.raises(ValueError, match=r"20 NaN.*keep_nan"):
        wt.read_image(tmp_path / "a.fits")
    y = wt.read_image(tmp_path / "a.fits", keep_nan=True, scale="data")
    assert torch.equal(y[0, 0].isnan(), torch.eye(20).bool())


def overwritten(path, place, content):
    with path.open("r+b") as file:
        file.seek(place)
        file.write(content)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("stamp", [b"MAP D   ", b"MAP D\0\0\0", b"MAP DD\0\0", bytes(8)])
def test_an_mrcs_stamp_and_map_id_are_mended(tmp_path, order, stamp):
    mrcfile.write(tmp_path / "a.mrc", VOLUME.astype(f"{order}i2"))
    overwritten(tmp_path / "a.mrc", 208, stamp)
    path = saved(saved(tmp_path / "a.mrc", tmp_path / "b.map.gz"), tmp_path / "c.mrc")
    assert mrcfile.validate(path, io.StringIO())
    for own in (tmp_path / "b.map.gz", path):
        np.testing.assert_array_equal(mrcfile.read(own), VOLUME)


@pytest.mark.parametrize(
    ("version", "greatest", "dtype"), [(0, 255, "u1"), (0, 127, "i1"), (20140, 255, "i1")]
)
def test_the_bytes_of_an_old_mrc_are_unsigned(tmp_path, version, greatest, dtype):
    grey = values(20, 24, dtype="u1", top=256)
    with mrcfile.new(tmp_path / "a.mrc", grey.view("i1")) as file:
        file.header.nversion, file.header.dmax = version, greatest
    found = pages_of(saved(tmp_path / "a.mrc", tmp_path / "b.mrc"))
    np.testing.assert_array_equal(found.squeeze(), grey.view(dtype), strict=True)


@pytest.mark.parametrize(
    ("kind", "place"), [(nibabel.Nifti1Image, 108), (nibabel.Nifti2Image, 168)]
)
def test_a_nifti_offset_of_zero_means_right_after_the_header(tmp_path, kind, place):
    nibabel.save(kind(VOLUME.T, np.eye(4)), tmp_path / "a.nii")
    overwritten(tmp_path / "a.nii", place, bytes(4))
    new = nibabel.load(saved(tmp_path / "a.nii", tmp_path / "b.nii"))
    np.testing.assert_array_equal(new.get_fdata().T, VOLUME)


def test_all_chips_of_a_fits_mosaic_are_pages_and_their_errors_are_not(tmp_path):
    names = ["N1", "S12", "CHIP2.INT", "left", "ERR", "N1_MASK", "VAR_POISSON", "GROUPDQ", "WHT"]
    units = [fits.ImageHDU(VOLUME[0] + i, name=name) for i, name in enumerate(names)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "a.fits")
    assert (pages_of(tmp_path / "a.fits")[:, 0, 0, 0] - VOLUME[0, 0, 0]).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("cards", [{}, {"BSCALE": 0.5, "BZERO": 10}])
def test_blank_is_nan_in_read_image(tmp_path, cards):
    unit = fits.PrimaryHDU(np.where(np.eye(20, 24), -99, VOLUME[0]).astype("i2"))
    unit.header.update(BLANK=-99, **cards)
    unit.writeto(tmp_path / "a.fits")
    y = wt.read_image(tmp_path / "a.fits", scale="none", keep_nan=True)
    np.testing.assert_array_equal(y[0, 0], fits.getdata(tmp_path / "a.fits"))
    assert y.isnan().sum() == 20
    with pytest.raises(ValueError, match="20 NaN"):
        wt.read_image(tmp_path / "a.fits")
