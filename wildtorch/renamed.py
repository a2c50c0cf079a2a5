"""The module names that pickles of earlier releases hold, so that those still open."""

import sys

from wildtorch.risk import repeatable, risk
from wildtorch.selection import selection

sys.modules["wildtorch.risk.fixed"] = repeatable
sys.modules["wildtorch.risk.result"] = risk
sys.modules["wildtorch.selection.result"] = selection
