"""Write a result as a table, CSV or JSON, and write files without destroying anything."""

import csv
import io
import json
import sys
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from allsteps.results import Result
from allsteps.table import table
from schemas.errors import AllstepsError
from schemas.results import COLUMNS

TABLE_SUFFIXES = (".csv", ".json", ".txt")
# The starts of HDF5 and XML files, and a reaction's arrows: archives and models.
_PRECIOUS = (b"\x89HDF", b"<sbml", b"=>", b"->", b"begin parameters")


def show(result: Result, form: str | None, path: Path | None = None) -> None:
    """To the file, or else to standard output."""
    form = form or (path.suffix.lower().lstrip(".") if path else "table")
    if form == "json":
        text = (
            "[\n" + ",\n".join(json.dumps(row, default=_jsonable) for row in result.rows) + "\n]\n"
        )
    elif form == "csv":
        text = _csv(result)
    else:
        text = table(result, abridged=path is None)
    if path is None:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _jsonable(cell: object) -> object:
    """For the arrays and other objects that a user's collector may put in a row."""
    return cell.tolist() if hasattr(cell, "tolist") else str(cell)


def as_text(cell: object) -> object:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        else cell
    )


def _csv(result: Result) -> str:
    stream = io.StringIO()
    columns = list(dict.fromkeys([*COLUMNS, *(name for row in result.rows for name in row)]))
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(as_text, columns))
    for row in result.rows:
        cells = (row.get(name) for name in columns)
        writer.writerow(
            as_text(",".join(map(str, c)) if isinstance(c, tuple) else c) for c in cells
        )
    return stream.getvalue()


def check_target(path: Path, suffixes: Collection[str]) -> None:
    """An earlier result of the same kind may be replaced, and nothing else."""
    if not path.parent.is_dir():
        raise AllstepsError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise AllstepsError(f"Cannot write {path}: it is a folder. Name a file.")
    if path.is_file() and path.stat().st_size:
        suffix = path.suffix.lower()
        with path.open("rb") as file:
            start = file.read(1 << 16 if suffix == ".txt" else 4)
        if suffix not in suffixes or any(mark in start for mark in _PRECIOUS):
            raise AllstepsError(
                f"{path} holds something else, and is left alone. Choose another name."
            )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that becomes the file only once it is whole."""
    # Links, devices and pipes, such as /dev/stdout, are written in place.
    special = path.is_symlink() or (path.exists() and not path.is_file())
    draft = path if special else path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield draft
        if not special:
            draft.replace(path)
    except OSError as error:
        raise AllstepsError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if not special:
            draft.unlink(missing_ok=True)
