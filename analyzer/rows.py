"""Reading the rows of a result, as tables and plots both do."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from schemas.results import DRIFTING, Row

# By archive: what `DataFrame.attrs["archives"]` holds. It is empty for a table read from a file.
Archives = Mapping[str, Mapping[str, Any]]


def about(row: Row, archives: Archives) -> Mapping[str, Any]:
    """What is known of the row's archive."""
    if row["archive"] is None and len(archives) == 1:
        return next(iter(archives.values()))
    return archives.get(row["archive"], {})


def is_drifting(row: Row) -> bool:
    return DRIFTING in str(row["note"])


def grouped(rows: Iterable[Row], columns: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    """The rows by their cells in these columns, in the order in which each first appears."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(_hashable(row[name]) for name in columns), []).append(row)
    return groups


def _hashable(cell: Any) -> Any:
    """Users' collectors may put anything in a cell."""
    return cell if cell is None or isinstance(cell, str | int | float) else str(cell)
