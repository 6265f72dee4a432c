"""The errors that users can act on, and the log that carries everything milder."""

import difflib
import logging
from collections.abc import Iterable

log = logging.getLogger("allsteps")


class AllstepsError(Exception):
    """Bad input. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     allsteps.analyze("d.h5", of="s1")
        ... except allsteps.AllstepsError as error:
        ...     print(error)
        Unknown species or parameter 's1'. Did you mean 'S1'?
    """


class DamageError(AllstepsError):
    """Part of an archive is missing or is not what was written."""


def unknown(kind: str, name: str, known: Iterable[str]) -> AllstepsError:
    """The error for a name that does not exist, with the nearest that does."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in reversed(names)}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if close:
        remedy = f"Did you mean '{by_folded[close[0]]}'?"
    elif names:
        remedy = f"Choose from {listing(names)}."
    else:
        remedy = "There are none."
    return AllstepsError(f"Unknown {kind} '{name}'. {remedy}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def size_text(size: float) -> str:
    """A number of bytes, in MB or GB."""
    return f"{size / 1e9:,.2f} GB" if size >= 1e8 else f"{max(size / 1e6, 0.1):.1f} MB"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items joined by commas, abridged to fit in a message."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more
