"""A table of times and values, from a file that is read as a log is."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from recorder.importing.header import DELIMITERS, Header, cells_in, is_data, is_number, time_columns
from recorder.importing.table import read_columns
from schemas.arrays import Floats
from schemas.errors import AllstepsError, listing
from schemas.expressions.tables import LookupTable


def read_input(name: str, path: Path) -> LookupTable:
    table, values = read_columns(path, lambda lines: _find_header(name, lines, path), False)
    return checked_table(name, table.time, values[name], f"{path}, row", table.row.tolist())


def checked_table(name: str, x: Floats, y: Floats, where: str, rows: Iterable[int]) -> LookupTable:
    """A message locates a bad entry by `where`, followed by that entry's number in `rows`."""
    back, endless = np.append(False, x[1:] < x[:-1]), ~(np.isfinite(x) & np.isfinite(y))
    for k in np.flatnonzero(back | endless)[:1]:
        problem = (
            f"({x[k]:g}, {y[k]:g}) is not finite. Give numbers"
            if endless[k]
            else f"the time goes back, from {x[k - 1]:.15g} to {x[k]:.15g}. Sort the rows by time"
        )
        raise AllstepsError(f"{where} {list(rows)[k]}: {problem}.")
    return LookupTable(name, x, y)


def _find_header(name: str, lines: Iterable[str], path: Path) -> Header:
    """The last row above the numbers that names the time. Two columns need no names."""
    best: Header | None = None
    above = ""
    for row, line in enumerate(lines, 1):
        if best and is_data(line, best):
            return _with_value(name, best, line, path)
        # A comma may be a decimal one, so it is the last to be tried.
        for delimiter in sorted(DELIMITERS, key=lambda delimiter: delimiter in ", "):
            cells = cells_in(line, delimiter)
            if len(cells) == 2 and all(map(is_number, cells)) and not line.startswith("#"):
                _check_time_is_first(name, cells_in(above, delimiter), path)
                return Header(row - 1, delimiter, ["time", name], 0, None, {name: 1}, [])
            times = [k for k in time_columns(cells) if cells[k] != name]
            if len(cells) > 1 and times and not (best and best.row == row):
                time = min(times, key=lambda k: cells[k].lower() != "time")
                best = Header(row, delimiter, cells, time, None, {}, [])
        above = line if line.strip() else above
    raise AllstepsError(
        f"{path} is no table of times and values. Give it the header 'time,{name}' and rows of "
        "numbers."
    )


def _check_time_is_first(name: str, cells: list[str], path: Path) -> None:
    """Of two columns that do not name the time, it is the first, unless that names the value."""
    if len(cells) == 2 and cells[0].casefold() == name.casefold():
        raise AllstepsError(
            f"{path} has the columns {listing(cells)}, and none is named as the time. Give it the "
            f"header '{name},time'."
        )


def _with_value(name: str, header: Header, first_line: str, path: Path) -> Header:
    """The header with the column of values: the one of that name, or else the only other one."""
    where = f"{path}, row {header.row}"
    if any(cells_in(first_line, header.delimiter)[len(header.cells) :]):
        raise AllstepsError(
            f"{where}: the rows have more cells than this header. Name every column, and write "
            "decimals with a point."
        )
    others = {k: cell for k, cell in enumerate(header.cells) if k != header.time and cell}
    named = [k for k, cell in others.items() if cell == name]
    named = named or [k for k, cell in others.items() if cell.casefold() == name.casefold()]
    if len(chosen := named or list(others)) != 1:
        raise AllstepsError(
            f"{where}: no one column is {name}, among {listing(header.cells)}. Give one that name."
        )
    return header._replace(species={name: chosen[0]})
