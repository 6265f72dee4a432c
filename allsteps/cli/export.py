"""`allsteps export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def export(
    archive: Annotated[str, Argument(metavar="ARCHIVE", help="A single file or a folder.")],
    run: Annotated[int, Option(metavar="I", help="Which run, counted from 0.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.csv", help="Where to write the table.")
    ],
    virtual: Annotated[
        bool, Option("--virtual", help="Add the virtual population of each inert product.")
    ] = False,
) -> None:
    """Write one run as CSV, with a row for each step.

    \b
    Example:
      allsteps export d.h5 --run 0 -o run0.csv
    """
    from allsteps import open_archive

    open_archive(archive)._export(run, output.expanduser(), virtual)
