"""The words on a figure of results."""

from collections.abc import Sequence

from schemas.errors import counted, listing
from schemas.results import Archives, Row, about, grouped, is_drifting

_MOST_NOTES = 4


def observable_name(row: Row, archives: Archives) -> str:
    """With the name that the model file gives it for display, if any."""
    text = row["observable"] or row["collector"]
    label = about(row, archives).get("labels", {}).get(str(text))
    return f"{text} ({label})" if label else str(text)


def archive_name(label: str, archives: Archives) -> str:
    """By the values that set it apart, if they do."""
    own = archives.get(label, {}).get("differs")
    if not own or len(own) > 2 or [a.get("differs") for a in archives.values()].count(own) > 1:
        return label
    return ", ".join(f"{name} = {value:.9g}" for name, value in own.items())


def quantity_name(row: Row) -> str:
    statistic = str(row["statistic"] or "estimate").replace("_", " ")
    return statistic if row["parameter"] is None else f"d {statistic} / d {row['parameter']}"


def panel_title(rows: Sequence[Row], archives: Archives, *fixed: str) -> str:
    """The observable, those of the `fixed` coordinates that apply, and any drift."""
    first = rows[0]
    words = [observable_name(first, archives)]
    for name in (name for name in fixed if first[name] is not None):
        if name == "archive":
            words.append(archive_name(first[name], archives))
        else:
            words.append(f"t = {first[name]:g}" if name == "time" else str(first[name]))
    # In front, where shortening a long title cannot lose it.
    return "STILL DRIFTING: " * any(map(is_drifting, rows)) + ", ".join(words)


def chart_title(rows: Sequence[Row], archives: Archives, kind: str) -> str:
    runs = {row["runs"] for row in rows}
    title = f"{rows[0]['collector']}: {kind}"
    if len(runs) == 1 and (count := runs.pop()):
        title += f", {counted(int(count), 'run')}"
    values = about(rows[0], archives).get("set") if rows[0]["ess"] is not None else None
    return title + (f", at {listing(f'{n} = {v:g}' for n, v in values.items())}" if values else "")


def remarks(rows: Sequence[Row]) -> list[str]:
    """The rows' cautions, so that they travel with the picture."""
    noted = grouped((row for row in rows if row["note"]), ["note"]).values()
    lines = [
        f"{listing(dict.fromkeys(row['observable'] for row in own), 4)}"
        f" ({counted(len(own), 'estimate')}): {own[0]['note']}"
        for own in sorted(noted, key=lambda own: not is_drifting(own[0]))
    ]
    more = len(lines) - _MOST_NOTES
    return lines[:_MOST_NOTES] + [f"The table has {more} more notes."] * (more > 0)
