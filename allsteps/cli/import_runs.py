"""`allsteps import`."""

from typing import Annotated

from typer import Argument, Option

from allsteps.cli import flags
from schemas.errors import log


def import_runs(
    model: Annotated[str, Argument(help="The model that was simulated, as for record.")],
    logs: Annotated[
        list[str],
        Argument(
            metavar="LOG.csv...",
            help="Time and counts after every event: a file for each run, or a 'run' column.",
        ),
    ],
    output: flags.OutputArchive,
    t_end: Annotated[
        float | None,
        Option(metavar="T", help="The end time. Default: the latest that all the logs cover."),
    ] = None,
    seed: Annotated[int, Option(metavar="S", help="For the draws that a log leaves open.")] = 0,
    set: flags.ModelValues = None,
    layout: Annotated[
        str | None, Option(metavar="NAME", help="full (the default for small models) or compact.")
    ] = None,
    units: flags.Units = "auto",
    system_size: flags.SystemSize = None,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
) -> None:
    """Make an archive from another simulator's output.

    \b
    Example:
      allsteps import dimerization logs/*.csv -o d.h5 --t-end 160
    """
    given = dict(locals())
    from allsteps.api import imports

    archive = imports.import_runs(**given, progress=True)
    log.info(f"{output} holds {archive._size}.")
