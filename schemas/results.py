"""The result table: one row for each estimate."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

Row = dict[str, Any]

WHAT = ("collector", "method", "observable", "statistic")
COORDINATES = ("time", "value", "lag", "parameter", "archive")
ESTIMATE = ("estimate", "stderr", "low", "high", "runs")
DIAGNOSTICS = ("gain", "eta", "ess", "note")
COLUMNS = (*WHAT, *COORDINATES, *ESTIMATE, *DIAGNOSTICS)

# The notes that other code acts on start with these words.
DRIFTING = "still drifting"
NEVER_SEEN = "never seen"


def complete(row: Mapping[str, Any]) -> Row:
    """The row with every column, in plain Python types, and None for what does not apply."""
    filled: Row = dict.fromkeys(COLUMNS)
    for name, value in row.items():
        plain = value.item() if isinstance(value, np.generic) else value
        missing = plain == "" if isinstance(plain, str) else False
        filled[name] = (
            None if missing or (isinstance(plain, float) and not math.isfinite(plain)) else plain
        )
    return filled
