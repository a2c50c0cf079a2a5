from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import blur, mix, mse, picture, ringing, scenes, seed
from wildtorch.calibration.pairs import Pair
from wildtorch.calibration.scenes import scenes_of
from wildtorch.noise.profile import scores_needed
from wildtorch.risk.conformal import factor, scale_of

pytestmark = pytest.mark.filterwarnings("ignore:.*edge of the values")


def calibrate(x, model=mix, confidence=0.8):
    y = ringing(x, generator=seed(1))
    options = {"steps": 8, "generator": seed(), "progress": False}
    return wt.calibrate(y, clean=x, model=model, confidence=confidence, **options)


@pytest.fixture(scope="module")
def profile():
    return calibrate(scenes(8))


@pytest.fixture
def y():
    return ringing(scenes(2, start=50), generator=seed(2))


def test_the_ranks_are_those_of_split_conformal_prediction():
    assert [scores_needed(p) for p in (0.3, 0.5, 0.8, 0.9, 0.95, 0.99)] == [1, 1, 4, 9, 19, 99]
    assert [factor(range(1, 20), p) for p in (0.5, 0.9, 0.91, 0.95)] == [10, 18, 19, 19]


def test_the_bound_covers_over_many_splits(profile):
    """The network has hardly adapted, and the noise's level varies, so its own bound fails."""
    x = scenes(60, 48, start=50)
    y = x + (ringing(x, generator=seed(2)) - x) * torch.logspace(-0.2, 0.2, 60).view(-1, 1, 1, 1)
    risk = wt.estimate(blur, y, profile=profile, confidence=0.9, generator=seed())
    true, rng = mse(risk.denoised, x), np.random.default_rng(0)
    scores = (true / scale_of(risk)).numpy()
    for confidence, count in ((0.8, 4), (0.9, 9), (0.9, 14), (0.95, 19)):
        splits = (np.split(rng.permutation(scores), [count]) for _ in range(4000))
        covered = np.mean([(new <= factor(old, confidence)).mean() for old, new in splits])
        exact = np.ceil(round((count + 1) * confidence, 9)) / (count + 1)
        assert exact >= confidence
        assert covered == pytest.approx(exact, abs=0.01)


def test_enough_scenes_give_the_guarantee(profile, y):
    assert (profile.summary["set_aside"], len(profile.summary["held_out"])) == (4, 4)
    assert "80% bound is guaranteed" in str(profile)
    assert (profile.pairs_needed(0.8), profile.pairs_needed(0.9)) == (0, 5)
    for blend, rule in ((False, "tuned"), (True, "tuned and blended")):
        risk = wt.select(mix, y, profile=profile, confidence=0.8, blend=blend).risk
        assert risk.guaranteed.all()
        widest = max(profile.scores[rule]) * scale_of(risk)
        assert_close(risk.bound, widest.maximum(risk.mse))


def test_the_scores_are_of_the_scenes_that_were_set_aside(profile):
    x = scenes(8)
    risk = wt.select(mix, ringing(x, generator=seed(1)), profile=profile, generator=seed()).risk
    scores = mse(risk.denoised, x) / scale_of(risk)
    for score in profile.scores["tuned"]:
        assert (scores / score - 1).abs().min() < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"confidence": 0.81},
        {"gammas": [1.0, 3.0]},
        {"local": True},
        {"pooled": True},
        {"rho": "auto"},
        {"sigma": 0.05},
        {"correlated": True},
        {"draws": 3},
        {"mask": torch.arange(64) > 3},
    ],
    ids=lambda options: next(iter(options)),
)
def test_no_guarantee_is_claimed_for_another_procedure(profile, y, options):
    found = wt.select(mix, y, profile=profile, **{"confidence": 0.8} | options)
    assert not found.risk.guaranteed.any()


def test_nor_for_another_model_or_a_picture_that_does_not_fit(profile, y):
    def guaranteed(model, data=y):
        return wt.select(model, data, profile=profile, confidence=0.8).risk.guaranteed.tolist()

    assert guaranteed(lambda u, gamma: mix(u, gamma)) == [True, True]
    assert guaranteed(lambda u, gamma: mix(u, 1.02 * gamma)) == [False, False]
    assert guaranteed(lambda u, gamma: mix(u, gamma).clamp(0, 1)) == [False, False]
    assert guaranteed(mix, y * torch.tensor([1, 20]).view(2, 1, 1, 1)) == [True, False]
    assert not wt.estimate(lambda u: mix(u, 1), y, profile=profile, confidence=0.8).guaranteed.any()


def test_a_model_without_gamma_loses_it_when_its_weights_change(y):
    net = torch.nn.Conv2d(1, 1, 3, padding=1, padding_mode="reflect", bias=False)
    torch.nn.init.constant_(net.weight, 1 / 9)
    options = {"profile": calibrate(scenes(5), net, 0.5), "confidence": 0.5}
    risks = wt.compare({"net": net, "other": torch.tanh}, y, **options).risks
    assert [risk.guaranteed.tolist() for risk in risks.values()] == [[True] * 2, [False] * 2]
    assert [row["guaranteed"] for row in wt.evaluate({"net": net}, y, **options).rows] == [True] * 2
    net.weight.data[..., 0, 0] += 0.01
    assert not wt.estimate(net, y, **options).guaranteed.any()


def test_crops_of_one_picture_give_no_guarantee():
    tiles = picture(192).unfold(2, 64, 64).unfold(3, 64, 64).reshape(9, 1, 64, 64)
    found = calibrate(tiles, blur, 0.5)
    assert (found.summary["scenes"], found.summary["guaranteed"]) == (1, False)
    assert "one scene" in str(found)


def test_scenes_are_told_by_overlap_by_their_edges_and_by_their_file():
    whole = picture(256) + 0.02 * torch.randn(1, 1, 256, 256)
    places = ((0, 0), (30, 20), (150, 40), (150, 136))
    views = [*(whole[..., a : a + 96, b : b + 96] for a, b in places), *scenes(4, 80).split(1)]
    pairs = [Pair(str(i), [], view, (b"", b"")) for i, view in enumerate(views)]
    pairs[-2:] = [replace(pair, file="stack.tif") for pair in pairs[-2:]]
    found = ["".join(pair.name for pair in scene) for scene in scenes_of(pairs)]
    assert found == ["01", "23", "4", "5", "67"]
