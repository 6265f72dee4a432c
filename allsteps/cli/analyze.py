"""`allsteps analyze`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import allsteps
from allsteps.cli import flags
from allsteps.cli.spelling import as_flags, with_flags
from schemas.errors import log


@flags.with_analysis_flags
def analyze(
    archives: Annotated[
        list[Path],
        Argument(
            metavar="ARCHIVE...", help="Those that are alike are pooled; others stand side by side."
        ),
    ],
    format: flags.OutputFormat = None,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Write the table here; .csv and .json set --format.",
        ),
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Also draw the result, as .png, .svg or .pdf.")
    ] = None,
    report: Annotated[
        Path | None,
        Option(metavar="FILE.html", help="Also write a page with plots, cautions and provenance."),
    ] = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    **options: Any,
) -> None:
    """Replay archives, and estimate with error bars.

    \b
    Examples:
      allsteps analyze d.h5 --of S1 --stat mean,fano --burn-in 10
      allsteps analyze d.h5 -c course --of S1 --times 0.1,0.5,1 --format csv
      allsteps analyze d.h5 -c distribution --of S1 --plot d.png --report d.html
    """
    from allsteps.api.workers import open_pool
    from allsteps.output import files
    from allsteps.output.messages import messages_heard

    if output:
        files.check_table(output, files.EARLIER_RESULT)
    if plot:
        files.check_plot(plot)
    if report:
        files.check_own(report, (".html", ".htm"), "report")
    options |= {"workers": workers, "scheduler": scheduler, "progress": True}
    with messages_heard() as messages:
        result: Any = allsteps.analyze(archives, **options, _convert=with_flags)
    # The table comes first, so that a failure to draw loses no estimate.
    files.show(result, format, output)
    if report:
        from allsteps.output.report import page

        with open_pool(workers, scheduler) as pool:
            page.write(report, result, archives, messages, pool, as_flags)
        log.info(f"Wrote {report}.")
    if plot:
        from allsteps.api import plotting

        plotting.save(plotting.figure_of(result), plot)
        log.info(f"Wrote {plot}.")
