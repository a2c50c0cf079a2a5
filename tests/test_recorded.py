"""Every public call and command repeats its recorded output, within rounding."""

import json
from pathlib import Path

import pytest

from tests.recorded import CALLS, outputs

STORED = json.loads((Path(__file__).parent / "stored" / "outputs.json").read_text())


def differences(found, stored, place=""):
    """List what differs. A later release may add fields."""
    if isinstance(stored, dict):
        return [d for key in stored for d in differences(found[key], stored[key], f"{place}.{key}")]
    if isinstance(stored, list) and len(found) == len(stored):
        pairs = enumerate(zip(found, stored, strict=True))
        return [d for i, pair in pairs for d in differences(*pair, f"{place}[{i}]")]
    expected = pytest.approx(stored, rel=1e-3, abs=1e-7) if isinstance(stored, float) else stored
    return [] if found == expected else [f"{place}: {found} for {stored}"]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("demo" in n)) for n in CALLS]
)
def test_a_call_gives_what_it_gave(name):
    assert differences(outputs(name), STORED[name]) == []
