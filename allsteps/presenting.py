"""One analysis, delivered in every form that the command asked for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from allsteps.api.analysis import analyze_groups, open_groups, query
from allsteps.api.archives import retrying
from allsteps.api.workers import progress_bar
from allsteps.output import files
from allsteps.output.messages import messages_heard
from allsteps.output.report import Analysis
from schemas.errors import log
from schemas.parallel import Pool


class Targets(NamedTuple):
    form: str | None
    table: Path | None
    plot: Path | None
    report: Path | None

    def check(self) -> None:
        if self.table:
            files.check_table(self.table, files.EARLIER_RESULT)
        if self.plot:
            files.check_plot(self.plot)
        if self.report:
            files.check_own(self.report, (".html", ".htm"), "report")


def present(
    paths: Sequence[Path],
    collectors: Sequence[str],
    question: Mapping[str, Any],
    targets: Targets,
    pool: Pool,
) -> None:
    """`question` holds the other arguments of `query`, whose warnings belong in a report too."""

    def analyze() -> Analysis:
        with messages_heard() as messages, progress_bar(True) as bar:
            asked, groups = query(collectors, **question), open_groups(paths)
            result = analyze_groups(groups, asked, pool, bar)
        return Analysis(groups, collectors, asked, result, messages)

    targets.check()
    analysis = retrying(analyze)
    # The table comes first, so that a failure to draw loses no estimate.
    files.show(analysis.result, targets.form, targets.table)
    if targets.report:
        from allsteps.output.report import page

        page.write(targets.report, analysis, pool)
        log.info(f"Wrote {targets.report}.")
    if targets.plot:
        from allsteps.api import plotting

        plotting.save(plotting.figure_of(analysis.result), targets.plot)
        log.info(f"Wrote {targets.plot}.")
