"""Take typed values out of parsed JSON. Each raises a ValueError that says what is wrong.

The JSON schemas say the same, but a validator would take far longer than the rest of opening.
"""

import reprlib
from types import UnionType
from typing import Any

# Counts of runs and steps are stored as int64.
_LARGEST = 2**63 - 1


def checked(value: Any, kind: type | UnionType, what: str) -> Any:
    # To Python, true and false are integers.
    if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
        raise impossible(value, what)
    return value


def member(document: Any, key: str, kind: type | UnionType) -> Any:
    if not isinstance(document, dict) or key not in document:
        raise ValueError(f"'{key}' is missing")
    value = document[key]
    return value if type(value) is kind else checked(value, kind, f"'{key}'")


def integer(value: Any, what: str, least: int = 0, most: int = _LARGEST) -> int:
    if type(value) is not int or not least <= value <= most:
        raise impossible(value, what)
    return value


def impossible(value: Any, what: str) -> ValueError:
    return ValueError(f"{what} cannot be {reprlib.repr(value)}")
