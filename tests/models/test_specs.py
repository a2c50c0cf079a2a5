import pytest

import wildtorch as wt
from tests.helpers import blur


def factory():
    return blur


def test_factories_and_unknown_names():
    assert wt.load_model("tests.models.test_specs:factory") is blur
    assert wt.load_model("tests.helpers:blur") is blur
    with pytest.raises(ValueError, match="unknown model"):
        wt.load_model("best")
    with pytest.raises(ValueError, match="cannot import"):
        wt.load_model("no.such:thing")
