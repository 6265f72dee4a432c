"""The commands that would give a result again."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from schemas.archive.catalog import Catalog
from schemas.model.stopping import stop_condition


def record_command(catalog: Catalog) -> str:
    settings, given = catalog.settings, catalog.settings.given
    if settings.origins or settings.seed is None:
        sources = "; ".join(
            f"{o.runs:,} of " + (f"seed {o.source}" if isinstance(o.source, int) else "a log")
            for o in settings.origins
        )
        return _comment(f"{catalog.path} was packed or imported. Its runs: {sources}.")
    values, tables = given.get("set"), given.get("input")
    flags: dict[str, Sequence[object]] = {
        "-o": [_as_argument(catalog.path)],
        "--t-end": [settings.t_end],
        "--rare" if catalog.model.tilts else "--stop-when": [stop_condition(catalog.model)],
        "--runs": [catalog.settled],
        "--seed": [settings.seed],
        "--set": [f"{k}={v!r}" for k, v in values.items()] if isinstance(values, dict) else [],
        "--input": [f"{name}=FILE" for name in tables] if isinstance(tables, dict) else [],
        "--units": [given.get("units")] * (given.get("units") != "auto"),
        "--system-size": [given.get("system_size")],
        "--method": [settings.method],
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
