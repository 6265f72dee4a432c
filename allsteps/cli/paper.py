"""`allsteps paper`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from allsteps.cli import flags


def paper(
    output: Annotated[
        Path, Option("--output", "-o", metavar="FOLDER", help="Where the figures and table go.")
    ],
    seed: Annotated[int, Option(metavar="S", help="Another seed gives other runs.")] = 1,
    workers: flags.Workers = None,
) -> None:
    """Recompute the figures and numbers of Lipshtat (2007) from fresh runs.

    \b
    Example:
      allsteps paper -o lipshtat
    """
    from allsteps.api.workers import progress_bar
    from allsteps.paper import reproduce

    with progress_bar(True) as bar:
        text = reproduce(output, seed, workers, bar)
    print(text)
