"""Runs on a grid as CSV, with a row for each run and time."""

import csv
import sys
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple, TextIO

from allsteps.output.files import as_text, replacing
from schemas.archive.grid import DIMENSIONS, Batch, Grid
from schemas.model.sweeps import column_for


class PointBatch(NamedTuple):
    """Runs at one point of a scan, or at the only point, which has no values."""

    values: Mapping[str, float]
    dtypes: Sequence[type]  # of the observables there
    batch: Batch


def columns_of(scanned: Iterable[str], grid: Grid) -> list[str]:
    return [column_for(name, (*DIMENSIONS, *grid.names)) for name in scanned]


def write_grid(grid: Grid, batches: Iterable[Batch], path: Path | None) -> None:
    write_points(grid, (PointBatch({}, grid.dtypes, batch) for batch in batches), path)


def write_points(grid: Grid, batches: Iterable[PointBatch], path: Path | None) -> None:
    """To a file that `check_table` has passed, or else to standard output."""
    if path is None:
        return _write(grid, batches, sys.stdout)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        _write(grid, batches, file)


def _write(grid: Grid, batches: Iterable[PointBatch], file: TextIO) -> None:
    writer, times = csv.writer(file, lineterminator="\n"), list(map(repr, grid.times.tolist()))
    # Nothing is written before the first runs have succeeded.
    first = next(batches := iter(batches))
    writer.writerow([*DIMENSIONS, *map(as_text, [*grid.names, *columns_of(first.values, grid)])])
    for values, dtypes, batch in chain([first], batches):
        typed = [part.astype(dtype) for part, dtype in zip(batch.values, dtypes, strict=True)]
        point = [repeat(repr(value)) for value in values.values()]
        for run, rows in enumerate(zip(*typed, strict=True), batch.first):
            writer.writerows(zip(repeat(run), times, *(row.tolist() for row in rows), *point))
