"""Record in batches until the estimates are precise enough: the one loop through both stages."""

import math
from collections import Counter, defaultdict
from dataclasses import replace

from allsteps.api.analysis import Query, analyze_groups
from allsteps.output.frames import Result
from allsteps.output.messages import messages_held
from analyzer.question import observables
from analyzer.runs import Runs
from recorder.recording import Recording
from schemas.errors import AllstepsError, listing, log, unknown
from schemas.model.resolved import ResolvedModel
from schemas.parallel import Pool, Progress
from schemas.results import COORDINATES, DRIFTING, Row

STOP_RULES = ("interval", "eta")
# With fewer runs, an interval that is short by luck would stop too many recordings.
_FIRST_RUNS = 32
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 8.0
_MARGIN = 1.15


class Goal:
    def __init__(self, precision: float, rule: str, asked: Query, model: ResolvedModel) -> None:
        if not 0 < precision < 1:
            raise AllstepsError(f"`until` is a relative precision, such as 0.01, not {precision}.")
        if rule not in STOP_RULES:
            raise unknown("stop rule", rule, STOP_RULES)
        if not asked.options.of and all(
            type(c).__module__.startswith("analyzer.") for c in asked.collectors
        ):
            raise AllstepsError("`until` needs to know what must be precise. Add `of` EXPR.")
        observables(model, asked.options.of)
        if rule == "eta":
            asked = asked._replace(options=replace(asked.options, methods=("tf", "aps")))
            log.warning(
                "eta is no error bar: it can be small by chance, and where APS gains nothing it is "
                "a hundred times smaller than the error. Go by the interval."
            )
        self.precision, self.rule, self.asked = precision, rule, asked

    def pursue(
        self, session: Recording, cap: int, pool: Pool, progress: Progress
    ) -> tuple[Result, bool]:
        """The last estimates, and whether they are precise enough."""
        runs = min(cap, _FIRST_RUNS)
        while True:
            session.extend(runs)
            with messages_held() as messages:
                result = analyze_groups([Runs([session.catalog()])], self.asked, pool, progress)
            result.rows = self._deciding(result.rows)
            # More runs do not cure drift.
            steady = [row for row in result.rows if DRIFTING not in (row["note"] or "")]
            worst = max(map(self._imprecision, steady), default=0.0)
            if worst < self.precision or session.runs >= cap:
                break
            growth = min(max(_MARGIN * (worst / self.precision) ** 2, _LEAST_GROWTH), _MOST_GROWTH)
            runs = min(
                cap, math.ceil(session.runs * (_LEAST_GROWTH if self.rule == "eta" else growth))
            )
        for message in messages:
            log.handle(message)
        return result, self._report(result.rows, steady, worst, session.runs)

    def _imprecision(self, row: Row) -> float:
        if row["stderr"] == 0:
            return 0.0
        if self.rule == "eta":
            return math.inf if row["eta"] is None else float(row["eta"])
        if not row["estimate"] or row["low"] is None or row["high"] is None:
            return math.inf
        return float((row["high"] - row["low"]) / 2 / abs(row["estimate"]))

    def _deciding(self, rows: list[Row]) -> list[Row]:
        """Every method that was asked for; otherwise the most precise for each estimate."""
        if self.asked.options.methods:
            return rows
        rivals = defaultdict(list)
        for row in rows:
            rivals[
                tuple(row[c] for c in ("collector", "observable", "statistic", *COORDINATES))
            ].append(row)
        return [min(alike, key=self._imprecision) for alike in rivals.values()]

    def _report(self, rows: list[Row], steady: list[Row], worst: float, runs: int) -> bool:
        measure = "eta" if self.rule == "eta" else "the 95% interval's relative half-width"
        if len(steady) < len(rows):
            names = listing(Counter(row["observable"] for row in rows if row not in steady))
            log.warning(
                f"Did not reach {self.precision:g}: {names} is {DRIFTING}, which more runs cannot "
                "cure. Raise `burn_in` and `t_end`, or use `collector='course'`."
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
