import pytest
import torch
from hypothesis import settings

from tests.emulated_cuda import emulated_cuda

settings.register_profile("quick", max_examples=12, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def emulator():
    if torch.cuda.is_available() or not torch.backends.cuda.is_built():
        pytest.skip("the emulator needs a CUDA build of torch that sees no GPU")
    with emulated_cuda() as device:
        yield device


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.cuda)])
def cuda(request):
    """Run a test on the emulator, and on a GPU where there is one."""
    if request.param == "emulated":
        request.getfixturevalue("emulator")
    return torch.device("cuda")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
