"""A result as plain text for a terminal."""

from allsteps.results import Result


def table(result: Result, abridged: bool) -> str:
    lines = ["  ".join(str(v) for v in row.values() if v is not None) for row in result.rows]
    return "\n".join(lines) + "\n"
