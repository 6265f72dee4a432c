"""Write the runs of a recorded scan on a grid of times."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from allsteps.api import arguments
from allsteps.api.arguments import Names, Numbers
from allsteps.api.grids import make_grid, same_grid, sample_archive
from allsteps.api.scans.grids import at_point, naming
from allsteps.api.scans.messages import PointMessages
from allsteps.api.scans.scan import Scan
from allsteps.api.workers import open_pool, progress_bar
from allsteps.output.grid_table import PointBatch, write_points
from allsteps.output.messages import messages_held
from schemas.archive.counting import counting
from schemas.archive.scan import point_text
from schemas.errors import AllstepsError
from schemas.parallel import no_progress


def export_scan(
    scan: Scan,
    output: Path,
    *,
    run: int | None,
    points: int | None,
    times: Numbers,
    of: Names,
    workers: int | None,
    scheduler: Any,
) -> None:
    """All the runs of one point after another, or that one `run` of each.

    There is no Dataset of them, since points may differ in their runs, and need not fill a grid.
    """
    with naming(scan.points[0]):
        first, texts = scan[0], arguments.names(of, "`of`")
    # The first point says it again below.
    with messages_held():
        grid = make_grid(first._catalog.network, first.t_end, points, times, texts)

    def batches() -> Iterator[PointBatch]:
        on_progress, quiet = bar("sampling"), no_progress("sampling")
        for number, point in enumerate(scan.points):
            with naming(point):
                with messages.at(number, point_text(point)):
                    archive = scan[number]
                    runs, catalog = archive._to_sample(run), archive._catalog
                    own = same_grid(grid, catalog.network, texts)
                if archive.t_end < grid.times[-1]:
                    raise AllstepsError(
                        f"Its runs end at {archive.t_end:g}. Continue them with `allsteps.record`."
                    )
                catalog = counting(catalog.runs(runs.start, runs.stop), texts)
                for batch in sample_archive(catalog, own, runs, pool, quiet):
                    yield at_point(point, own, batch)
            on_progress((number + 1) / len(scan))

    with (
        open_pool(workers, scheduler) as pool,
        progress_bar(True) as bar,
        PointMessages(len(scan)) as messages,
    ):
        write_points(grid, batches(), output)
