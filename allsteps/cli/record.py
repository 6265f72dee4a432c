"""`allsteps record`."""

from typing import Annotated, Any

from typer import Option

import allsteps
from allsteps.cli import flags
from allsteps.cli.spelling import with_flags
from schemas.errors import log


@flags.with_analysis_flags
def record(
    model: flags.ModelSource,
    output: flags.OutputArchive,
    t_end: flags.EndTime,
    stop_when: flags.StopWhen = None,
    rare: Annotated[
        str | None,
        Option(
            metavar="CONDITION",
            help="Drive weighted runs to this rare event, so that analyze gives its probability.",
        ),
    ] = None,
    runs: Annotated[
        float | None,
        Option(metavar="N", help="Default: 1000. With --until, the cap; default: 1e6."),
    ] = None,
    seed: Annotated[
        int | None, Option(metavar="S", help="Default: a random one, which is stored.")
    ] = None,
    set: flags.ModelValues = None,
    scan: flags.Scans = None,
    input: flags.Inputs = None,
    layout: Annotated[
        str | None, Option(metavar="NAME", help="full (the default for small models) or compact.")
    ] = None,
    method: Annotated[
        list[str] | None,
        Option(
            "--method",
            "-m",
            metavar="NAME",
            help="The simulation method: auto, direct, dependency or rssa-cr. "
            "With --until, also the estimators.",
        ),
    ] = None,
    units: flags.Units = "auto",
    system_size: flags.SystemSize = None,
    max_steps: flags.MaxSteps = 1e8,
    overwrite: flags.Overwrite = False,
    until: Annotated[
        float | None,
        Option(
            metavar="REL",
            help="Record until the 95% interval of each --of is within this share of it.",
        ),
    ] = None,
    stop_rule: Annotated[
        str, Option(metavar="NAME", help="interval, or eta for the paper's unreliable rule.")
    ] = "interval",
    format: flags.OutputFormat = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    **options: Any,
) -> None:
    """Simulate a model exactly, and store every step.

    Repeating the command continues it, a higher --runs adds runs, and a higher --t-end takes the
    runs further. With --scan, the output is a folder with an archive for each point. The flags
    from --collector to --format go with --until, and mean what they do for analyze.

    \b
    Examples:
      allsteps record dimerization -o d.h5 --t-end 160 --runs 2000 --seed 1
      allsteps record feedback -o f.h5 --t-end 240 --until 0.002 --of P
      allsteps record dimerization -o doses --t-end 100 --scan k1=1:100:12:log
      allsteps record sir -o r.h5 --t-end 4 --rare 'I >= 90'
    """
    given = locals() | options
    from allsteps.output import files

    del given["options"]
    if given.pop("format") and until is None:
        log.warning("--format has no effect without --until.")
    try:
        archive = allsteps.record(**given, progress=True)
    except KeyboardInterrupt:
        log.info("Interrupted. Repeat the command to go on from here.")
        raise
    log.info(f"{output} holds {archive._size}.")
    if archive._result:
        files.show(with_flags(archive._result), format)
