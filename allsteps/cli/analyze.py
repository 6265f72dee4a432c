"""`allsteps analyze`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from allsteps.cli import flags


def analyze(
    archives: Annotated[
        list[Path],
        Argument(
            metavar="ARCHIVE...", help="Those that are alike are pooled; others stand side by side."
        ),
    ],
    collector: flags.Collectors = None,
    method: Annotated[
        list[str] | None,
        Option(
            "--method",
            "-m",
            metavar="LIST",
            help="Any of tf, aps, virtual, lookahead, cv. Default: tf and what applies cheaply.",
        ),
    ] = None,
    of: flags.Of = None,
    stat: flags.Stat = None,
    burn_in: flags.BurnIn = None,
    times: flags.Times = None,
    points: flags.Points = None,
    depth: flags.Depth = None,
    wrt: flags.Wrt = None,
    set: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Reweight the runs to another value of a parameter."),
    ] = None,
    joint: flags.Joint = False,
    normalize: flags.Normalize = "pooled",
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
) -> None:
    """Replay archives, and estimate with error bars.

    \b
    Examples:
      allsteps analyze d.h5 --of S1 --stat mean,fano --burn-in 10
      allsteps analyze d.h5 -c course --of S1 --times 0.1,0.5,1 --format csv
      allsteps analyze d.h5 -c distribution --of S1 --plot d.png --report d.html
    """
    from allsteps.api.workers import open_pool
    from allsteps.presenting import Targets, present

    question = {
        "method": method,
        "of": of,
        "stat": stat,
        "burn_in": burn_in,
        "times": times,
        "points": points,
        "depth": depth,
        "wrt": wrt,
        "set": set,
        "joint": joint,
        "normalize": normalize,
    }
    with open_pool(workers, scheduler) as pool:
        present(archives, collector or [], question, Targets(format, output, plot, report), pool)
