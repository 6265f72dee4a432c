"""`allsteps pack`."""

from typing import Annotated

from typer import Argument, Option

from allsteps.cli import flags
from schemas.errors import log


def pack(
    archive: Annotated[
        list[str], Argument(metavar="ARCHIVE...", help="Of one model and end time.")
    ],
    output: flags.OutputArchive,
    layout: Annotated[
        str | None, Option(metavar="NAME", help="full or compact. Default: the first archive's.")
    ] = None,
    salvage: Annotated[
        bool, Option("--salvage", help="Keep the intact runs of a damaged archive.")
    ] = False,
    overwrite: flags.Overwrite = False,
    workers: flags.Workers = None,
) -> None:
    """Merge archives, or convert one between layouts and between file and folder.

    \b
    Examples:
      allsteps pack monday.h5 tuesday.h5 -o both.h5
      allsteps pack runs -o runs.h5 --layout compact
    """
    given = dict(locals())
    from allsteps.api import verify_and_pack

    packed = verify_and_pack.pack(**given, progress=True)
    log.info(f"{output} holds {packed._size}.")
