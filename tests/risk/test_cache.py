import deepinv
import torch

from benchmarks.counting import counted
from tests.helpers import blur, noisy
from wildtorch.integrations.deepinv import WildMetric
from wildtorch.noise.description import Noise
from wildtorch.risk.validation import NoiseCache, Packed


def hits(cache, images, likely_to_recur=True):
    found = 0
    for image in images:
        if cache.get(image):
            found += 1
        elif cache.admits(image, 4, likely_to_recur=likely_to_recur):
            cache.put(image, Packed(Noise, (), torch.zeros(1)))
        assert cache.used <= cache.capacity
    return found


def test_images_that_recur_displace_those_that_never_did():
    cache = NoiseCache(40)
    assert hits(cache, range(100, 200)) == 0
    assert [hits(cache, range(10)) for _ in range(3)] == [0, 0, 10]


def test_a_set_larger_than_the_cache_keeps_its_share_of_hits():
    cache = NoiseCache(40)
    assert [hits(cache, range(25)) for _ in range(3)] == [0, 10, 10]


def test_training_batches_take_no_room_until_they_recur():
    cache = NoiseCache(40)
    hits(cache, range(10), likely_to_recur=False)
    assert cache.used == 0
    assert [hits(cache, range(10), likely_to_recur=False) for _ in range(2)] == [0, 10]


def test_validation_images_are_recalled_after_the_trainers_batches():
    class Net(torch.nn.Module):
        def forward(self, y, _):
            return blur(y)

    metric, net, y = WildMetric(cache_bytes=60_000), Net(), noisy(32, count=2)[0]
    physics = deepinv.physics.Denoising(deepinv.physics.ZeroNoise())
    for _ in range(4):
        metric.metric(y=y + 0.1 * torch.randn_like(y), physics=physics, model=net.train())
    assert counted(lambda _: metric.metric(y=y, physics=physics, model=net.eval())).kernels < 400
