"""Tables in Markdown, as the docs carry them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def cell(value: Any) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
    return "" if value is None else str(value).replace("|", "/")


def markdown(header: Sequence[str], lines: Iterable[Sequence[Any]]) -> str:
    rows = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)


def of_rows(rows: Sequence[Mapping[str, Any]]) -> str:
    """With the first row's keys as the header."""
    return markdown(list(rows[0]), [[row.get(name) for name in rows[0]] for row in rows])
