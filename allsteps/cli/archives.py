"""The commands that look after archives: `verify`, `pack`, `export` and `import`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import allsteps
from allsteps.cli import flags
from schemas.errors import AllstepsError, log


def verify(
    archive: Annotated[str, Argument(metavar="ARCHIVE", help="A single file or a folder.")],
) -> None:
    """Check an archive's checksums and completeness, and replay it against its model.

    \b
    Example:
      allsteps verify d.h5
    """
    intact = allsteps.verify(archive, progress=True)
    print(f"{archive} is intact: {intact._size}.")


def pack(
    archive: Annotated[
        list[str],
        Argument(metavar="ARCHIVE...", help="Of one model and end time, or scans."),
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
    packed = allsteps.pack(**locals(), progress=True)
    log.info(f"{output} holds {packed._size}.")


def export(
    archive: Annotated[str, Argument(metavar="ARCHIVE", help="A single file or a folder.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE.csv", help="Where to write the table.")
    ],
    run: Annotated[int | None, Option(metavar="I", help="Which run, counted from 0.")] = None,
    virtual: Annotated[
        bool, Option("--virtual", help="Add the virtual population of each inert product.")
    ] = False,
    points: flags.Points = None,
    times: flags.Times = None,
    of: flags.Of = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Write as CSV every step of one run, or the runs on a grid of times.

    \b
    Examples:
      allsteps export d.h5 --run 0 -o run0.csv
      allsteps export d.h5 --points 101 --of S1 -o grid.csv
    """
    output = output.expanduser()
    if points is None and times is None:
        if run is None:
            raise AllstepsError(
                "Give --run for the steps of one run, or --points or --times for a grid."
            )
        if of:
            raise AllstepsError("--of goes with a grid. Add --points or --times, or leave it out.")
        return allsteps.Archive(Path(archive).expanduser())._export(run, output, virtual)
    if virtual:
        raise AllstepsError("--virtual goes with the steps of one run, not with a grid.")
    from allsteps.output import files
    from allsteps.output.grid_table import write_grid

    files.check_table(output, files.EARLIER_GRID)
    asked: Any = {"points": points, "times": times, "of": of}
    asked |= {"workers": workers, "scheduler": scheduler}
    if isinstance(source := allsteps.open_archive(archive), allsteps.Scan):
        from allsteps.api.scans.export import export_scan

        return export_scan(source, output, run=run, **asked)
    source.sample(
        **asked,
        progress=True,
        _run=run,
        _convert=lambda found: write_grid(found.grid, found.batches, output),
    )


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
    input: flags.Inputs = None,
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
    archive = allsteps.import_runs(**locals(), progress=True)
    log.info(f"{output} holds {archive._size}.")
