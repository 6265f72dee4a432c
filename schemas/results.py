"""The result table: one row for each estimate."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np

Row = dict[str, Any]
# By archive: what `DataFrame.attrs["archives"]` holds. It is empty for a table read from a file.
Archives = Mapping[str, Mapping[str, Any]]

WHAT = ("collector", "method", "observable", "statistic")
COORDINATES = ("time", "value", "lag", "parameter", "archive")
ESTIMATE = ("estimate", "stderr", "low", "high", "runs")
DIAGNOSTICS = ("gain", "eta", "ess", "note")
COLUMNS = (*WHAT, *COORDINATES, *ESTIMATE, *DIAGNOSTICS)


class Caution(Enum):
    """Why a row's number should not be taken at face value. The value is the text for users."""

    DRIFTING = "still drifting: not a steady state"
    SLOW_MIXING = "each run keeps to its own level: it may still depend on how the runs began"
    SHORT_RUN = "the run is too short to trust its error bar"
    NO_ERROR_BAR = "too few runs for an error bar"
    ONE_RUN = "one run has no spread"
    UNDEFINED = "undefined for these runs"
    ROUNDING = "lost to rounding: ask for this time alone, or subtract the mean in `of`"
    NEVER_SEEN = "never seen: the interval is a bound"
    NO_VARIATION = "no variation seen: the interval allows for one rare step"
    NO_SLOPE = "no variation seen, so no error bar"
    FEW_FIRINGS = "the reactions that it acts on fired too seldom: record more runs"
    CONSTANT = "no variation seen"
    CUT_OFF = "cut off at lag {lag:g}, where correlations remain"
    SLOW_TAIL = "correlations remain beyond the lags: this is from the spread of whole runs"
    TOO_FAST = "faster than the other observables: ask for it alone"
    ALL_AGREE = "all runs agree: the interval is a bound"
    SAME_MOMENT = "no variation seen: the interval is a bound"
    FEW_RUNS = "too few runs"
    CENSORED_MEDIAN = "censored: the median is past the end time"
    CENSORED_LIMIT = "censored: no upper limit"
    CENSORED_MEAN = (
        "censored: a lower bound, since {censored:,} of {runs:,} runs had not got there by time "
        "{t_end:g}"
    )

    def note(self, **details: object) -> Cautions:
        return Cautions(self.value.format(**details), frozenset([self]))


class Cautions(str):
    """The text of the `note` column, with the cautions that it tells of. Code reads `members`."""

    members: frozenset[Caution]

    def __new__(cls, text: str = "", members: frozenset[Caution] = frozenset()) -> Cautions:
        self = super().__new__(cls, text)
        self.members = members
        return self

    def __or__(self, other: Cautions) -> Cautions:
        return Cautions("; ".join(filter(None, (self, other))), self.members | other.members)

    @staticmethod
    def parse(text: str) -> Cautions:
        """From a table that has been outside the program, and so kept only the text."""
        return Cautions(text, frozenset(c for c in Caution if c.value in text.split("; ")))


def has(row: Row, caution: Caution) -> bool:
    return isinstance(row["note"], Cautions) and caution in row["note"].members


def is_drifting(row: Row) -> bool:
    return has(row, Caution.DRIFTING)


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


def about(row: Row, archives: Archives) -> Mapping[str, Any]:
    """What is known of the row's archive."""
    if row["archive"] is None and len(archives) == 1:
        return next(iter(archives.values()))
    return archives.get(row["archive"], {})


def grouped(rows: Iterable[Row], columns: Sequence[str]) -> dict[tuple[Any, ...], list[Row]]:
    """The rows by their cells in these columns, in the order in which each first appears."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(_hashable(row[name]) for name in columns), []).append(row)
    return groups


def _hashable(cell: Any) -> Any:
    """Users' collectors may put anything in a cell."""
    return cell if cell is None or isinstance(cell, str | int | float) else str(cell)
