"""Turn the forms that arguments may be given in, from Python or a shell, into one."""

import os
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from schemas.errors import AllstepsError

PathLike = str | os.PathLike[str]
Names = str | Iterable[str] | None
Numbers = str | float | Iterable[float | str] | None
Values = Mapping[str, float] | Names


def path(given: PathLike) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise AllstepsError(f"Expected a path or an Archive, not {given!r}.")
    return Path(given).expanduser()


def paths(given: PathLike | Iterable[PathLike], kind: str = "archive") -> list[Path]:
    several = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not several:
        raise AllstepsError(f"Name at least one {kind}.")
    return [path(one) for one in several]


def names(given: Names) -> tuple[str, ...]:
    """One or several strings, each cut at any commas outside parentheses."""
    found: list[str] = []
    for text in [given] if isinstance(given, str) else () if given is None else given:
        depth, word = 0, ""
        for token in re.split(r"([(),])", str(text)):
            depth += (token == "(") - (token == ")")
            if token == "," and not depth:
                found.append(word)
            word = "" if token == "," and not depth else word + token
        found.append(word)
    return tuple(dict.fromkeys(word.strip() for word in found))


def number(given: Any, flag: str) -> float:
    try:
        return float(given)
    except (TypeError, ValueError):
        raise AllstepsError(f"{flag} needs a number, not '{given}'.") from None


def whole(given: Any, flag: str) -> int:
    """Also from forms such as 1e6."""
    if isinstance(given, Integral) or (isinstance(given, str) and given.isdecimal()):
        return int(given)
    if not (value := number(given, flag)).is_integer():
        raise AllstepsError(f"{flag} needs a whole number, not '{given}'.")
    return int(value)


def numbers(given: Numbers, flag: str) -> tuple[float, ...]:
    items: Any = [given] if isinstance(given, str | Real) else () if given is None else given
    words = [word for item in items for word in (names(item) if isinstance(item, str) else [item])]
    return tuple(number(word, flag) for word in words)


def values(given: Values) -> dict[str, float]:
    """A mapping, or strings of the form NAME=VALUE."""
    if isinstance(given, Mapping):
        return {name: number(value, f"`set` {name}") for name, value in given.items()}
    found: dict[str, float] = {}
    for item in names(given):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise AllstepsError(
                f"`set` needs NAME=VALUE, as in k1=5.5, not '{item}'. "
                "For a sweep, record an archive for each value."
            )
        if found.setdefault(name, parsed := number(value, f"`set` {name}")) != parsed == parsed:
            raise AllstepsError(f"`set` gives {name} two values. Record an archive for each.")
    return found
