"""Messages for names that a model does not define."""

from collections.abc import Iterable

from schemas.errors import AllstepsError, unknown


def time_hint(names: Iterable[str]) -> str:
    """A sentence to add to a message, if one of these undefined names is likely to mean time."""
    meant = [name for name in names if name.casefold() in ("t", "time")]
    return f" If '{meant[0]}' is the time, write 'time'." if meant else ""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> AllstepsError:
    return AllstepsError(f"{unknown(kind, name[:200], known)}{time_hint([name])}")
