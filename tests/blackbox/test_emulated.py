"""What real devices do, emulated on the CPU."""

from argparse import Namespace
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import blur, codes, decibels, mix, mse, noisy, regret, seed
from wildtorch import memory
from wildtorch.blackbox import guard, rounding
from wildtorch.cli.commands import configured
from wildtorch.denoisers import tv
from wildtorch.noise.pilot_network import PilotNet


def estimate(model, y, **options):
    return wt.estimate(model, y, generator=seed(), **options)


class Graphed:
    """As under CUDA graphs, each call spoils the output of the one before."""

    def __init__(self, model):
        self.model, self.last = model, None

    def __call__(self, *arguments):
        out = self.model(*arguments)
        if self.last is not None:
            self.last.data.fill_(torch.nan)
        self.last = out
        return out


@pytest.mark.filterwarnings("ignore:.*edge of the values")
@pytest.mark.parametrize(
    "call",
    [
        lambda m, y: estimate(lambda u: m(u, 2.0), y).mse,
        lambda m, y: wt.select(m, y, generator=seed()).denoised,
        lambda m, y: wt.select(m, y, local=True, generator=seed()).denoised,
        lambda m, y: wt.select(m, y, blend=True, generator=seed()).denoised,
        lambda m, y: wt.sweep(m, y, gammas=[1, 2], generator=seed()).bound,
        lambda m, y: wt.refit(lambda u: m(u, 2.0), y, generator=seed()).optimism,
        lambda m, y: wt.wild_loss(lambda u: m(u, 2.0), y, generator=seed()),
        lambda m, y: wt.ProxGradient(m, iterations=3)(y, 2.0),
    ],
    ids=["estimate", "select", "local", "blend", "sweep", "refit", "loss", "solver"],
)
def test_no_output_is_kept_across_a_call(call):
    y = noisy(32, count=3)[0]
    assert_close(call(Graphed(mix), y), call(mix, y))


@pytest.mark.parametrize(
    ("model", "convolutions", "products", "expected"),
    [
        (nn.Identity(), True, True, False),
        (nn.Conv2d(1, 1, 3), True, False, True),
        (nn.Conv2d(1, 1, 3), False, False, False),
        (nn.Linear(4, 4), True, False, False),
        (nn.Linear(4, 4), False, True, True),
    ],
)
def test_tf32_needs_weights_and_its_switch(model, convolutions, products, expected):
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    before = cudnn.allow_tf32, matmul.allow_tf32
    with FakeTensorMode():
        y = torch.empty(1, 1, 8, 8, device="cuda")
    try:
        cudnn.allow_tf32, matmul.allow_tf32 = convolutions, products
        assert (rounding.Rounding.of(y, [model]).inner > 0) == expected
    finally:
        cudnn.allow_tf32, matmul.allow_tf32 = before


def test_tf32_costs_nothing_on_data_with_an_offset(monkeypatch):
    y, x = (10_000 + 50 * image for image in noisy(128))
    exact = wt.select(tv, y, generator=seed())
    monkeypatch.setattr(rounding, "_uses_tf32", lambda *_: True)

    def model(u, gamma):
        centred = u - 10_000
        return u + (tv(centred.half().float(), gamma) - centred)

    chosen = wt.select(model, y, generator=seed())
    assert regret(model, y, x, chosen.gamma) < 0.05
    assert abs(decibels(chosen.risk.mse, exact.risk.mse)) < 0.1


def test_rounding_that_rivals_the_noise_is_warned_of():
    y = 10_000 + 50 * noisy(96)[0]
    assert "coarse_model" in codes(estimate(lambda u: blur(u).half(), y))
    faint = (noisy(96, 0.004)[0] * 255).round() / 255
    assert "coarse_model" not in codes(estimate(lambda u: u, faint))


@pytest.mark.parametrize("level", [5, 28])
def test_a_model_of_8_bits_is_tuned_as_well_as_any(level):
    def rounded(u):
        return (u * 255).round() / 255

    def plain(u, gamma):
        return tv(u, gamma, iterations=20)

    def model(u, gamma):
        return rounded(plain(rounded(u), gamma))

    y, x = noisy(128, level / 255)
    y = rounded(y)
    own, other = (wt.select(m, y, generator=seed()).gamma.item() for m in (model, plain))
    assert decibels(mse(model(y, own), x), mse(model(y, other), x)) < 0.1


def test_each_rank_makes_its_gpu_the_current_one(monkeypatch):
    current, zeros = [], torch.zeros
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setattr(torch, "zeros", lambda size, device: zeros(size))
    assert [configured(Namespace(device=name)).device for name in (None, "cuda:0")] == current
    assert [device.index for device in current] == [1, 0]


def test_a_model_runs_with_the_datas_gpu_current(monkeypatch):
    entered = []
    monkeypatch.setattr(torch.cuda, "device", contextmanager(lambda d: (yield entered.append(d))))
    with guard.on_device(SimpleNamespace(is_cuda=True, is_meta=False, device="cuda:1")):
        assert entered == ["cuda:1"]


def test_the_generator_of_mps_is_replayed(monkeypatch):
    generator = seed()
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda _: generator.get_state())
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, _: generator.set_state(state))
    like = SimpleNamespace(is_meta=False, device=torch.device("mps"))
    state, first = guard.RandomState(like), torch.rand(3, generator=generator)
    present = generator.get_state()
    with state.replayed():
        assert torch.equal(torch.rand(3, generator=generator), first)
        torch.rand(3, generator=generator)
    assert torch.equal(generator.get_state(), present)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
        RuntimeError("cuDNN error: CUDNN_STATUS_ALLOC_FAILED"),
        RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"),
        RuntimeError("Unable to find a valid cuDNN algorithm to run convolution"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        RuntimeError("MPS backend out of memory (MPS allocated: 17.9 GB)"),
        RuntimeError("Invalid buffer size: 18.00 GB"),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 1 bytes."),
        RuntimeError("bad allocation"),
    ],
    ids=lambda error: str(error)[:40],
)
def test_running_out_of_memory_halves_the_chunk_with_the_same_result(error):
    sizes = []

    def cramped(u):
        if len(u) > 5:
            raise error
        sizes.append(len(u))
        return blur(u)

    y = noisy(16)[0]
    assert_close(*(wt.refit(m, y, draws=8, generator=seed()).optimism for m in (cramped, blur)))
    assert 2 < max(sizes) <= 5


def within(pixels, model):
    def cramped(*arguments):
        x = next(x for x in arguments if isinstance(x, torch.Tensor))
        if x[:, 0].numel() > pixels:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return model(*arguments)

    return cramped


@pytest.mark.parametrize("side", [128, 256])
def test_one_image_that_does_not_fit_is_tiled(side):
    y = noisy(300)[0][..., :283]
    tiled, whole = estimate(within(side**2, Graphed(blur)), y), estimate(blur, y)
    assert_close(tiled.denoised, whole.denoised)
    assert_close(tiled.mse, whole.mse)


def test_a_model_that_is_not_local_is_not_tiled_in_silence():
    with pytest.raises(MemoryError, match="another result on tiles"):
        estimate(within(256**2, lambda u: (u + u.mean()) / 2), noisy(300)[0])
    with pytest.raises(torch.OutOfMemoryError):
        estimate(within(99, blur), noisy(300)[0])


@pytest.mark.parametrize(
    ("side", "count", "room", "slack"), [(48, 5, 2, 1e-3), (320, 1, 0.5, 0.05)]
)
def test_the_noise_network_backs_off(monkeypatch, side, count, room, slack):
    y = wt.simulate.correlated(noisy(side, count=count)[1], 0.1)
    free = estimate(blur, y).mse
    monkeypatch.setattr(PilotNet, "forward", within(room * side**2, PilotNet.forward))
    assert_close(estimate(blur, y).mse, free, rtol=slack, atol=0)


def test_chunks_shrink_with_many_channels():
    few, many = (memory.chunk_size_for(torch.empty(1, c, 16, 16)) for c in (3, 64))
    assert few == 16 * many
