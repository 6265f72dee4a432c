"""Record in batches until the estimates are precise enough: the one loop through both stages."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from allsteps.output.messages import messages_held
from analyzer.analysis import GroupResult, analyze_group
from analyzer.collectors.base import BuiltIn
from analyzer.dynamics.observables import parse_given, parse_observables
from analyzer.replay.runs import Runs
from analyzer.request import make_request
from recorder.recording import Experiment, Recording
from schemas.errors import AllstepsError, listing, log
from schemas.model.counters import with_counters
from schemas.parallel import Pool, Progress
from schemas.results import Caution, Row, cautions_of, rivals

# With fewer runs, an interval that is short by luck would stop too many recordings.
_FIRST_RUNS = 32
# The tail of weights takes more to show.
_FIRST_WEIGHTED_RUNS = 1000
_LEAST_GROWTH, _GROWTH_PAST_CAUTION, _MOST_GROWTH = 1.2, 2.0, 8.0
_MARGIN = 1.15
# A condition that none of so many runs meets is likelier a mistake than worth millions more.
_RUNS_TO_MEET = 2000


def _obstacles(row: Row) -> frozenset[Caution]:
    """A long tail of weights comes and goes, so it neither ends a recording nor keeps it going."""
    return cautions_of(row) - {Caution.LONG_TAIL}


def _is_curable(row: Row) -> bool:
    if Caution.NEVER_MET in cautions_of(row) and row["runs"] >= _RUNS_TO_MEET:
        return False
    return all(caution.runs_help for caution in _obstacles(row))


def _has_no_answer(row: Row) -> bool:
    """Such as a correlation at the start, where all runs agree."""
    undefined = Caution.UNDEFINED in cautions_of(row) and row["time"] == 0
    return undefined or Caution.CANNOT_BE_MET in cautions_of(row)


class Reached(NamedTuple):
    """The last estimates, and whether they are precise enough."""

    estimates: GroupResult
    converged: bool


class Goal:
    def __init__(
        self, precision: float, rule: str, options: dict[str, Any], experiment: Experiment
    ) -> None:
        if not 0 < precision < 1:
            raise AllstepsError(f"`until` is a relative precision, such as 0.01, not {precision}.")
        self._weighted = experiment.rare is not None
        if self._weighted:
            if rule == "eta":
                raise AllstepsError("Weighted runs have no eta. Leave out `stop_rule`.")
            # The runs are aimed at the end time, and may never be precise long before it.
            times = {} if options.keys() & {"times", "points"} else {"times": (experiment.t_end,)}
            options = {"collector": ("passage",), "of": (experiment.rare,), **times, **options}
        self.request = make_request(
            options | {"method": ("tf", "aps")} if rule == "eta" else options
        )
        context = self.request.context(experiment.model, 0, experiment.t_end)
        if not context.of and all(isinstance(c, BuiltIn) for c in self.request.collectors):
            raise AllstepsError("`until` needs to know what must be precise. Add `of`.")
        model = with_counters(experiment.network.model, self.request.expressions)
        parse_observables(model, context.of)
        parse_given(model, options.get("given", ()))
        if rule == "eta":
            log.warning(
                "eta is no error bar: it can be small by chance, and where APS gains nothing it is "
                "a hundred times smaller than the error. Go by the interval."
            )
        self.precision, self.rule = precision, rule

    def pursue(self, session: Recording, cap: int, pool: Pool, progress: Progress) -> Reached:
        runs = min(cap, _FIRST_WEIGHTED_RUNS if self._weighted else _FIRST_RUNS)
        while True:
            session.extend(runs)
            with messages_held() as messages:
                held = Runs([session.catalog()]).counting(self.request.expressions)
                result = analyze_group(held, self.request, pool, progress)
            result = replace(result, rows=self._deciding(result.rows))
            wanted = [row for row in result.rows if not _has_no_answer(row)] or result.rows
            curable = [row for row in wanted if _is_curable(row)]
            worst = max(map(self._imprecision, curable), default=0.0)
            cautioned = any(map(_obstacles, curable))
            if (worst < self.precision and not cautioned) or session.runs >= cap:
                break
            least = _GROWTH_PAST_CAUTION if cautioned else _LEAST_GROWTH
            growth = min(max(_MARGIN * (worst / self.precision) ** 2, least), _MOST_GROWTH)
            runs = min(cap, math.ceil(session.runs * (least if self.rule == "eta" else growth)))
        for message in messages:
            log.handle(message)
        return Reached(result, self._report(wanted, worst, session.runs))

    def _imprecision(self, row: Row) -> float:
        if row["stderr"] == 0:
            return 0.0
        if self.rule == "eta":
            return math.inf if row["eta"] is None else float(row["eta"])
        if not row["estimate"] or row["low"] is None or row["high"] is None:
            return math.inf
        return float((row["high"] - row["low"]) / 2 / abs(row["estimate"]))

    def _deciding(self, rows: list[Row]) -> list[Row]:
        """Every method that was asked for; otherwise the best for each quantity."""
        if self._weighted:
            # A rate comes and goes with the test for it.
            return [row for row in rows if row["statistic"] not in ("rate", "mean")]
        if "method" in self.request.options:
            return rows
        return [
            min(alike, key=lambda r: (not r["best"], self._imprecision(r)))
            for alike in rivals(rows)
        ]

    def _report(self, rows: list[Row], worst: float, runs: int) -> bool:
        measure = "eta" if self.rule == "eta" else "the 95% interval's relative half-width"
        if noted := next(filter(cautions_of, rows), None):
            names = listing(
                dict.fromkeys(r["observable"] for r in rows if r["note"] == noted["note"])
            )
            log.warning(
                f"Did not reach {self.precision:g} with {runs:,} runs. "
                f"For {names}: {noted['note']}."
            )
        elif worst < self.precision:
            log.info(f"Reached {self.precision:g} with {runs:,} runs: {measure} is {worst:.2g}.")
            return True
        else:
            log.warning(
                f"Did not reach {self.precision:g} within the cap of {runs:,} runs: {measure} is "
                f"{worst:.2g}. Repeat the command with a higher `runs` to go on."
            )
        return False
