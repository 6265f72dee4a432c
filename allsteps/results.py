"""The outcome of an analysis, on its way to a DataFrame, a terminal or a file."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from schemas.results import COLUMNS, Row

if TYPE_CHECKING:
    import pandas as pd

_NUMERIC = ("time", "lag", "estimate", "stderr", "low", "high", "gain", "eta", "ess")


@dataclass
class Result:
    rows: list[Row]
    # By each `archive` label, or by path if there is one: the burn-in, the parameter values, and
    # the values in which that archive differs from the others.
    archives: dict[str, dict[str, Any]] = field(default_factory=dict)

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = list(dict.fromkeys([*COLUMNS, *(name for row in self.rows for name in row)]))
        frame = pd.DataFrame(self.rows, columns=columns).astype(dict.fromkeys(_NUMERIC, float))
        frame.attrs["archives"] = self.archives
        return frame
