"""The outcome of an analysis, on its way to a DataFrame, a terminal or a file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from schemas.errors import AllstepsError
from schemas.model.resolved import ResolvedModel
from schemas.results import COLUMNS, Row, complete

if TYPE_CHECKING:
    import pandas as pd

_NUMERIC = ("time", "lag", "estimate", "stderr", "low", "high", "gain", "eta", "ess")


@dataclass
class Result:
    rows: list[Row]
    # By each `archive` label, or by path if there is one: the burn-in, the parameter values, the
    # values in which that archive differs from the others, those that it was reweighted to, and
    # the observables' display names.
    archives: dict[str, dict[str, Any]] = field(default_factory=dict)

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        columns = list(dict.fromkeys([*COLUMNS, *(name for row in self.rows for name in row)]))
        frame = pd.DataFrame(self.rows, columns=columns)
        # A user's collector may fill a column with something other than numbers.
        frame = frame.astype(dict.fromkeys(_NUMERIC, float), errors="ignore")
        frame.attrs["archives"] = self.archives
        return frame

    @staticmethod
    def from_frame(frame: pd.DataFrame) -> Result:
        """From any rows of a result, even after a trip through a CSV or JSON file."""
        import pandas as pd

        if not isinstance(frame, pd.DataFrame) or "estimate" not in frame.columns:
            raise AllstepsError(
                "Give one archive, or a table from `analyze` with its column `estimate`."
            )
        records = frame.astype(object).where(frame.notna(), None).to_dict("records")
        rows = [complete({str(name): cell for name, cell in row.items()}) for row in records]
        rows = [row | {"value": _numbers(row["value"])} for row in rows]
        return Result(rows, frame.attrs.get("archives", {}))


def _numbers(cell: Any) -> Any:
    """CSV holds the values of a joint distribution as text, such as "3,0"."""
    try:
        numbers = tuple(map(float, cell.lstrip("'").split(",")))
    except (AttributeError, ValueError):
        return cell
    return numbers if len(numbers) > 1 else numbers[0]


def labels_of(model: ResolvedModel, observables: Iterable[object]) -> dict[str, str]:
    """The display names that the model file gives to these observables."""
    wanted = set(map(str, observables))
    labels = {s.name: s.label for s in model.species} | {q.name: q.label for q in model.quantities}
    return {
        name: text for name, text in labels.items() if name in wanted and text not in ("", name)
    }
