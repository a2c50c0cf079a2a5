import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import wildtorch as wt
from tests.helpers import blur, noisy, seed


@pytest.mark.parametrize("shape", [(2, 3, 36, 40), (2, 1, 32, 32), (3, 100)])
def test_no_host_read_and_no_mixed_device_on_fake_cuda(shape):
    """Fake tensors have no values, so any .item() raises, as does any CPU tensor among them."""
    with FakeTensorMode():
        y = torch.empty(shape, device="cuda")
        refit = wt.refit(torch.tanh, y, rho=[1, 2], draws=3, chunk_size=4)
        risk = wt.estimate(torch.tanh, y)
    assert refit.optimism.shape == (shape[0], 2, 3)
    assert {t.device.type for t in (refit.radius, risk.mse, risk.bound, risk.error_map)} == {"cuda"}


@pytest.mark.cuda
@pytest.mark.parametrize("name", ["gaussian", "clipped", "correlated"])
def test_cuda_agrees_with_the_cpu(name):
    y = getattr(wt.simulate, name)(noisy(512, colour=True)[1], 0.1)
    cpu, cuda = (
        wt.select(wt.pretrained(3).to(d), y.to(d), generator=seed()) for d in ("cpu", "cuda")
    )
    assert cuda.gamma.is_cuda
    assert_close(cuda.gamma.cpu(), cpu.gamma, rtol=0.07, atol=0)
    assert_close(cuda.risk.mse.cpu(), cpu.risk.mse, rtol=0.03, atol=0)


@pytest.mark.cuda
def test_cuda_refit_draws_the_same_signs():
    y = noisy(32, count=2)[0]
    cpu, cuda = (wt.refit(blur, y.to(d), generator=seed()).optimism for d in ("cpu", "cuda"))
    assert_close(cuda.cpu(), cpu)
