"""What users write in place of a model's identifiers."""

import re
from collections.abc import Collection, Iterable, Mapping

from schemas.errors import AllstepsError, listing, unknown


def time_hint(names: Iterable[str]) -> str:
    """A sentence to add to a message, if one of these undefined names is likely to mean time."""
    meant = [name for name in names if name.casefold() in ("t", "time")]
    return f" If '{meant[0]}' is the time, write 'time'." if meant else ""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> AllstepsError:
    return AllstepsError(f"{unknown(kind, name[:200], known)}{time_hint([name])}")


def names_for_labels(text: str, labels: Mapping[str, str], names: Collection[str]) -> str:
    """The text with each label, bare or in quotes, replaced by the name that has it.

    A bare label that is also a name stays that name.
    """
    owners: dict[str, list[str]] = {}
    for name, label in labels.items():
        if label.strip() and label.strip() in text:
            owners.setdefault(label.strip(), []).append(name)

    def owner(match: re.Match[str]) -> str:
        quote, label = match.groups()
        if not quote and (label in names or label in labels):
            return label
        if len(owners[label]) > 1:
            raise AllstepsError(
                f"'{label}' is the name of {listing(owners[label])}. Use one of those ids."
            )
        return owners[label][0]

    # A label such as "2" must not take the place of a number.
    known = sorted((label for label in owners if re.search(r"[^\d.]", label)), key=len)
    choices = "|".join(map(re.escape, reversed(known)))
    return re.sub(rf"""(?<![\w.])(["']?)({choices})\1(?![\w.])""", owner, text) if known else text
