"""The commands that would give a result again."""

import math
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import starmap
from pathlib import Path
from typing import Any

from allsteps.api.scans.axes import Axes, read_axes
from allsteps.output.report.sources import Provenance
from schemas.archive.catalog import Catalog
from schemas.archive.scan import Point
from schemas.errors import AllstepsError
from schemas.model.stopping import stop_condition


def record_commands(source: Provenance) -> Iterator[str]:
    """A scan takes one for each grid of points that have as many runs as each other."""
    index, settings = source.index, source.catalog.settings
    if index is None or settings.origins:
        yield record_command(source.catalog)
        return
    if index.seed is None:
        yield _comment(f"{source.path} was merged from scans of several seeds.")
        return
    alike: dict[int, list[Point]] = {}
    for name, runs in source.runs.items():
        alike.setdefault(runs, []).append(index.points[name])
    for runs, points in alike.items():
        for axes in _grids(points):
            yield record_command(source.catalog, axes, source.path, runs, index.method)


def _grids(points: Sequence[Point]) -> Iterator[Axes]:
    axes = {name: tuple(sorted({point[name] for point in points})) for name in points[0]}
    if math.prod(map(len, axes.values())) == len(points):
        yield axes
        return
    name = min((name for name in axes if len(axes[name]) > 1), key=lambda name: len(axes[name]))
    parts: dict[float, list[Point]] = {}
    for point in points:
        parts.setdefault(point[name], []).append(point)
    for part in parts.values():
        yield from _grids(part)


def _axis_text(name: str, values: tuple[float, ...]) -> str:
    """As a range, if one gives exactly these values."""
    span = f"{name}={_word(values[0])}:{_word(values[-1])}:{len(values)}"
    for text in [span, *[f"{span}:log"] * (values[0] > 0)] * (len(values) > 3):
        with suppress(AllstepsError):
            if read_axes(text, None) == {name: values}:
                return text
    return f"{name}={','.join(map(_word, values))}"


def record_command(
    catalog: Catalog,
    scan: Axes | None = None,
    path: Path | None = None,
    runs: int | None = None,
    method: str | None = None,
) -> str:
    """Of the archive; or, with the other arguments, of a scan that it is a point of."""
    settings, given, scan = catalog.settings, catalog.settings.given, scan or {}
    if settings.origins or settings.seed is None:
        sources = "; ".join(
            f"{o.runs:,} of " + (f"seed {o.source}" if isinstance(o.source, int) else "a log")
            for o in settings.origins
        )
        return _comment(f"{catalog.path} was packed or imported. Its runs: {sources}.")
    values, tables = given.get("set"), given.get("input")
    fixed = {k: v for k, v in values.items() if k not in scan} if isinstance(values, dict) else {}
    flags: dict[str, Sequence[object]] = {
        "-o": [_as_argument(path or catalog.path)],
        "--t-end": [settings.t_end],
        "--rare" if catalog.model.tilts else "--stop-when": [stop_condition(catalog.model)],
        "--runs": [runs or catalog.settled],
        "--seed": [settings.seed],
        "--set": [f"{k}={v!r}" for k, v in fixed.items()],
        "--scan": list(starmap(_axis_text, scan.items())),
        "--input": [f"{name}=FILE" for name in tables] if isinstance(tables, dict) else [],
        "--units": [given.get("units")] * (given.get("units") != "auto"),
        "--system-size": [given.get("system_size")],
        "--method": [method or settings.method],
        "--layout": [settings.layout],
    }
    command = _join(["record", _as_argument(given.get("model") or "MODEL")], flags)
    if given.get("model"):
        return command
    return _comment("The model was given as text. Save its source, below, as MODEL.\n") + command


def analyze_command(paths: Sequence[Path], options: Mapping[str, Any]) -> str:
    flags: dict[str, Sequence[object]] = {}
    for name, value in options.items():
        if isinstance(value, Mapping):
            value = tuple(f"{key}={number!r}" for key, number in value.items())
        flags["--" + name.replace("_", "-")] = value if isinstance(value, tuple) else [value]
    return _join(["analyze", *map(_as_argument, paths)], flags)


def _join(start: list[str], flags: dict[str, Sequence[object]]) -> str:
    def words() -> Iterator[str]:
        for flag, values in flags.items():
            for value in values:
                yield from (
                    () if value is None else [flag] if value is True else (flag, _word(value))
                )

    return shlex.join(["allsteps", *start, *words()])


def _word(value: object) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _as_argument(path: object) -> str:
    """So that it is not taken for a flag."""
    return "./" * str(path).startswith("-") + str(path)


def _comment(text: str) -> str:
    """Every line of it, since a path may hold a line break and readers paste these into a shell."""
    return "".join(f"# {line}" for line in text.splitlines(keepends=True))
