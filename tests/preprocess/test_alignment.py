import pytest
import torch
from skimage import data
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import blur, codes, decibels, mse, picture, seed, shots
from wildtorch.preprocess.alignment import align


@pytest.mark.parametrize("noise", ["gaussian", "student-3", "correlated", "stripes", "camera"])
@pytest.mark.parametrize("shift", [(0, 0), (3, -2), (-20, 1)])
def test_drift_is_found_and_undone_without_filtering(noise, shift):
    x = picture(128, colour=True)
    y, plain = shots(x, noise, 0.06)[0], shots(x.roll(shift, (2, 3)), noise, 0.06)[1]
    gain = torch.tensor([1.1, 0.9, 250.0]).view(3, 1, 1)
    found = align(y, gain * (plain + 0.2))
    assert found.drift.shift.tolist() == [list(shift)]
    assert_close(found.drift.gain[0], gain.flatten(), rtol=0.04, atol=0)
    assert found.drift.moved < 0.01
    assert found.drift.fraction.abs().max() < 0.15
    back = (gain * (plain + 0.2) - found.drift.offset[..., None, None]).roll(
        (-shift[0], -shift[1]), (2, 3)
    ) / found.drift.gain[..., None, None]
    assert_close(found.frame, back.where(found.valid, y))


def test_each_item_has_its_own_drift():
    x = picture(96)
    y = torch.cat(shots(x, count=2))
    twin = torch.cat([shots(x.roll(s, (2, 3)), count=3)[2] for s in ((2, 0), (0, -4))])
    together = wt.estimate(blur, y, twin=twin)
    assert together.drift.shift.tolist() == [[2, 0], [0, -4]]
    assert_close(together.mse[1:], wt.estimate(blur, y[1:], twin=twin[1:]).mse, rtol=1e-3, atol=0)


def test_what_moved_is_left_out_and_told():
    x = picture(192)
    later = x.clone()
    later[..., 30:78, 100:148] = x[..., 120:168, 20:68]
    y, twin = shots(x, sigma=0.05)[0], shots(later, sigma=0.05)[1]
    risk = wt.estimate(blur, y, twin=twin)
    assert 0.05 < risk.drift.moved < 0.16
    assert f"{risk.drift.moved.item():.1%}" in risk.warnings[codes(risk).index("moved")]
    assert abs(decibels(risk.mse, mse(blur(y), x))) < 0.5
    assert_close(risk.denoised, blur(y))


def test_a_fraction_of_a_pixel_widens_the_bound():
    fine = picture(384)
    x, later = (torch.nn.functional.avg_pool2d(fine.roll(k, 3), 3) for k in (0, 1))
    y, twin = shots(x, sigma=0.03)
    still, off = (wt.estimate(blur, y, twin=t) for t in (twin, twin - x + later))
    assert off.drift.fraction[0].tolist() == pytest.approx([0, 1 / 3], abs=0.08)
    assert off.bound / off.mse > 1.05 * still.bound / still.mse
    assert off.bound > mse(blur(y), x)
    assert "sub_pixel" in codes(off)
    assert "sub_pixel" not in codes(still)


@pytest.mark.parametrize(
    "copy", [torch.clone, lambda y: 2 * y + 1, lambda y: y.roll(3, 2), lambda y: (255 * y).round()]
)
def test_the_same_frame_twice_is_refused(copy):
    y = shots(picture(96))[0]
    with pytest.raises(ValueError, match="the two frames are the same"):
        wt.estimate(blur, y, twin=copy(y))


def test_another_scene_is_refused_by_item():
    x = picture(128)
    other = torch.tensor(data.camera())[None, None, ::4, ::4] / 255
    y, twin = shots(x)
    with pytest.raises(ValueError, match=r"item 1: .* same scene"):
        wt.estimate(blur, torch.cat([y, y]), twin=torch.cat([twin, shots(other)[1]]))


@pytest.mark.parametrize("noise", ["gaussian", "correlated", "stripes"])
def test_a_blank_scene_is_no_other_scene(noise):
    y, twin = shots(torch.full((1, 1, 128, 128), 0.5), noise)
    risk = wt.estimate(lambda u: u, y, twin=twin)
    assert risk.drift.shift.tolist() == [[0, 0]]
    assert risk.psnr.item() == pytest.approx(20, abs=0.5)
    assert "nothing_shared" in codes(risk)


def test_constant_frames_have_no_noise():
    y = torch.ones(1, 1, 32, 32)
    risk = wt.estimate(blur, y, twin=y.clone())
    assert (risk.mse.item(), codes(risk)) == (0, ["no_noise"])


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda t: t[..., 1:], {}, ValueError, "twin has shape"),
        (lambda t: t.numpy(), {}, TypeError, "twin must be a torch.Tensor"),
        (lambda t: t.byte(), {}, TypeError, "twin is an integer"),
        (lambda t: t.where(t < 0.9, torch.nan), {}, ValueError, "twin holds .*NaN"),
        (torch.clone, {"sigma": 0.1}, ValueError, "does not combine with sigma="),
    ],
)
@pytest.mark.parametrize("call", [wt.estimate, wt.wild_loss])
def test_bad_twins(call, change, options, error, message):
    y, twin = shots(picture(32))
    with pytest.raises(error, match=message):
        call(blur, y, twin=change(twin), generator=seed(), **options)
