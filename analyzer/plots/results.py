"""Choose charts for a result by the shape of its rows, so that users' collectors get them too."""

from collections.abc import Iterator, Sequence
from numbers import Real

from analyzer.plots.curves import curves, sweep, swept_parameter
from analyzer.plots.distributions import distributions, joint
from analyzer.plots.dots import dots, sensitivities
from analyzer.plots.layout import Chart
from schemas.results import COLUMNS, COORDINATES, WHAT, Archives, Row, grouped


def charts(rows: Sequence[Row], archives: Archives) -> list[Chart]:
    """None, if the rows hold no number."""
    if not any(isinstance(row["estimate"], Real) for row in rows):
        return []
    shaped = [row | {"shape": _shape(row)} for row in map(_with_numeric_axes, _told_apart(rows))]
    kinds = grouped(shaped, ["collector", "shape"])
    return [chart for (_, shape), own in kinds.items() for chart in _charts(shape, own, archives)]


def _charts(shape: str, rows: list[Row], archives: Archives) -> Iterator[Chart]:
    times = {row["time"] for row in rows}
    if shape == "joint":
        yield joint(rows, archives)
    elif shape == "value":
        yield distributions(rows, archives)
    elif shape == "lag":
        yield curves(rows, archives, "lag")
    elif len(times) > 1:
        yield curves(rows, archives, "time")
    elif parameter := len(grouped(rows, ["archive"])) > 1 and swept_parameter(rows, archives):
        yield sweep(rows, archives, parameter)
    elif not shape.endswith("derivative"):
        yield dots(rows, archives)
    if shape.endswith("derivative"):
        yield sensitivities(rows, archives)


def _shape(row: Row) -> str:
    if isinstance(row["value"], tuple | list):
        return "joint"
    if axis := next((name for name in ("value", "lag") if row[name] is not None), None):
        return axis
    return ("single" if row["time"] is None else "time") + " derivative" * bool(row["parameter"])


def _told_apart(rows: Sequence[Row]) -> Iterator[Row]:
    """Rows that differ only in a collector's own column take it as their axis, or in their name."""
    for alike in grouped(rows, [*WHAT, *COORDINATES]).values():
        own = [name for name in alike[0] if name not in COLUMNS] if len(alike) > 1 else []
        name = next((n for n in own if len({str(row.get(n)) for row in alike}) > 1), None)
        for row in alike:
            if name is None:
                yield row
            elif row["value"] is None and isinstance(row.get(name), Real):
                yield row | {"value": row[name], "axis": name}
            else:
                yield _renamed(row, name, row.get(name))


def _with_numeric_axes(row: Row) -> Row:
    """A coordinate that is no number becomes part of the name."""
    for name in ("time", "lag", "value"):
        cell = row[name]
        several = name == "value" and isinstance(cell, tuple | list) and len(cell) > 1
        if cell is not None and not all(isinstance(x, Real) for x in (cell if several else [cell])):
            row = _renamed(row, name, cell) | {name: None}
    return row


def _renamed(row: Row, column: str, cell: object) -> Row:
    return row | {"observable": f"{row['observable'] or row['collector']}, {column} {cell}"}
