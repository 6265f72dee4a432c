"""Messages name arguments as Python does, in backticks. On the command line they become flags."""

import re
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from analyzer.analysis import Result

_ARGUMENT = re.compile(r"`(allsteps\.)?(\w+)(?:=([^`]+))?`")


def as_flags(text: str) -> str:
    """`t_end` becomes --t-end, `units='counts'` --units counts, and `allsteps.pack` a command."""

    def spell(match: re.Match[str]) -> str:
        function, name, value = match.groups()
        if function:
            return f"'allsteps {name}'"
        if name not in _flags():
            return match[0]
        return _flags()[name] + ("" if value in (None, "True") else " " + value.strip("'"))

    return _ARGUMENT.sub(spell, text)


def with_flags(result: "Result") -> "Result":
    """With its notes spelled so."""
    from schemas.results import Cautions

    spell = cache(lambda note: Cautions(as_flags(note), note.members))
    rows = [
        r | {"note": spell(r["note"])} if isinstance(r["note"], Cautions) else r
        for r in result.rows
    ]
    return replace(result, rows=rows)


@cache
def _flags() -> dict[str, str]:
    from allsteps.cli import app

    commands = getattr(typer.main.get_command(app), "commands", {}).values()
    return {p.name: p.opts[0] for c in commands for p in c.params if p.opts[0].startswith("--")}
