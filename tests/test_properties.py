import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import blur, picture, seed
from wildtorch.denoisers import tikhonov, tv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@st.composite
def images(draw, colour=None):
    x = picture(40, draw(st.booleans()) if colour is None else colour)
    noise = getattr(wt.simulate, draw(st.sampled_from(wt.simulate.__all__)))
    return noise(x, draw(st.floats(0.02, 0.3)), generator=seed(draw(st.integers(0, 99))))


@given(images(), st.floats(-8, 8), st.floats(-3, 3))
def test_results_scale_with_the_data(y, exponent, offset):
    scale = 10**exponent
    plain, scaled = (wt.estimate(blur, u, generator=seed()) for u in (y, scale * (y + offset)))
    for name in ("mse", "bound", "noise_var"):
        assert_close(getattr(scaled, name) / scale**2, getattr(plain, name), rtol=2e-3, atol=0)


@given(images(), st.integers(-10, 10))
def test_gamma_scales_with_the_data(y, octaves):
    plain, scaled = (
        wt.select(lambda u, g: tv(u, g, iterations=8), u, generator=seed())
        for u in (y, y * 2.0**octaves)
    )
    assert_close(scaled.gamma / 2.0**octaves, plain.gamma)


@given(st.lists(images(colour=False), min_size=2, max_size=3), st.integers(1, 7))
def test_the_chunk_size_does_not_matter(items, chunk):
    y = torch.cat(items)
    for call in (
        lambda **o: wt.refit(blur, y, **o).optimism,
        lambda **o: wt.select(tikhonov, y, **o).risk.bound,
    ):
        assert_close(
            call(generator=seed(), chunk_size=chunk), call(generator=seed()), rtol=1e-3, atol=1e-7
        )


@given(images(colour=True), images(colour=True), st.sampled_from([0.0, 1.0, 1e4]))
def test_neighbours_do_not_matter(y, neighbour, scale):
    alone = wt.select(tikhonov, y, generator=seed())
    among = wt.select(tikhonov, torch.cat([scale * neighbour, y]), generator=seed())
    assert_close(among.gamma[1:], alone.gamma)
    assert_close(among.risk.bound[1:], alone.risk.bound, rtol=1e-3, atol=0)
    assert among.risk.item_warnings[1] == alone.risk.item_warnings[0]


@given(images(), st.floats(0.01, 0.9), st.floats(0.01, 50))
def test_the_bound_is_above_the_estimate_and_grows_with_confidence(y, confidence, gamma):
    low, high = (
        wt.estimate(lambda u: tikhonov(u, gamma), y, confidence=c, generator=seed())
        for c in (confidence, max(confidence, 0.5) + 0.09)
    )
    assert 0 < low.mse <= low.bound < high.bound
