"""`allsteps simulate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import allsteps
from allsteps.cli import flags
from schemas.errors import log

if TYPE_CHECKING:
    from allsteps.api.grids import GridRuns


def simulate(
    model: flags.ModelSource,
    t_end: flags.EndTime,
    stop_when: flags.StopWhen = None,
    runs: Annotated[float, Option(metavar="N", help="Default: 1000.", show_default=False)] = 1000,
    points: flags.Points = None,
    times: flags.Times = None,
    of: flags.Of = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE.csv", help="Default: standard output."),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the runs, as .png, .svg or .pdf. Add -o for the table."),
    ] = None,
    seed: Annotated[int | None, Option(metavar="S", help="Default: a random one.")] = None,
    set: flags.ModelValues = None,
    scan: flags.Scans = None,
    input: flags.Inputs = None,
    method: Annotated[
        str, Option("--method", "-m", metavar="NAME", help="auto, direct, dependency or rssa-cr.")
    ] = "auto",
    units: flags.Units = "auto",
    system_size: flags.SystemSize = None,
    max_steps: flags.MaxSteps = 1e8,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Simulate a model exactly, and write the runs on a grid of times as CSV. No step is stored.

    With the same --seed, these are the very runs that record gives.

    \b
    Examples:
      allsteps simulate sir --t-end 4 --runs 100 --points 41 -o sir.csv
      allsteps simulate vilar --t-end 200 --runs 3 --points 1001 --of A,R --plot vilar.png
      allsteps simulate sir --t-end 4 --runs 100 --scan I=1,2,5 -o starts.csv
    """
    given = {name: value for name, value in locals().items() if name not in ("output", "plot")}
    from allsteps.api.grids import as_dataset, with_first_runs
    from allsteps.api.scans.grids import ScanRuns, means_of
    from allsteps.output import files
    from allsteps.output.grid_table import write_grid, write_points

    if output:
        files.check_table(output := output.expanduser(), files.EARLIER_GRID)
    if plot:
        files.check_plot(plot := plot.expanduser())

    def write(found: "GridRuns | ScanRuns") -> None:
        if isinstance(found, ScanRuns):
            return write_points(found.first.grid, found.batches, output)
        write_grid(found.grid, found.batches, output)

    def show(found: "GridRuns | ScanRuns") -> None:
        if not plot:
            return write(found)
        from allsteps.api import plotting

        # The table comes first, so that a failure to draw loses no run.
        if isinstance(found, ScanRuns):
            drawn = means_of(found, write if output else None)
        else:
            found, first = with_first_runs(found, plotting.MOST_RUNS)
            if output:
                write(found)
            drawn = as_dataset(first)
        plotting.save(plotting.figure_of_grid(drawn, int(runs)), plot)
        log.info(f"Wrote {plot}.")

    # A bar would be drawn over a table on the terminal.
    progress = bool(output or plot) or not sys.stdout.isatty()
    allsteps.simulate(**given, progress=progress, _convert=show)
