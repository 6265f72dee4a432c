"""Where imported runs end.

A log may stop at its last event before the simulator's end time, at the first event after it, or
with a row that reports the state at that time. Only up to its last row does it surely hold every
event, unless no reaction can fire any more.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recorder.importing.jumps import Jumps
from schemas.errors import AllstepsError, log
from schemas.model.network import Network

# For an end time that was printed with few digits, or summed from steps.
_ROUNDING = 1e-6


class Ending(NamedTuple):
    t_end: float
    # Times at which logs end because the clock said so. A change in such a row is no timed event.
    stops: frozenset[float]

    def cut(self, run: Jumps) -> tuple[int, float]:
        """How many jumps the run makes by the end, and when the log has its next; else NaN."""
        timed = len(run.time) - (len(run.time) > 0 and run.last_jump in self.stops)
        count = int(np.searchsorted(run.time[:timed], self.t_end, side="right"))
        return count, float(run.time[count]) if count < timed else math.nan


def choose_ending(
    runs: Sequence[Jumps], network: Network, t_end: float | None, idles: bool
) -> Ending:
    rates = network.propensities_at(np.array([run.last_state for run in runs]).T, 0.0)
    alive = (rates.sum(axis=0) != 0) | bool(network.model.timed_reactions)
    live = [run for run, can_fire in zip(runs, alive, strict=True) if can_fire]
    ends = {run.last_time for run in live}
    stops = ends if len(ends) == 1 and len(live) > 1 else set()
    if t_end is None:
        return Ending(_covered(runs, live), frozenset(stops))
    for run in live:
        reported = run.last_time in stops or (run.last_time > run.last_jump and not idles)
        if reported and run.last_time < t_end * (1 - _ROUNDING):
            raise AllstepsError(
                f"{run.path}, row {run.last_row}: the run was stopped at time {run.last_time:g}, "
                f"before `t_end` {t_end:g}. Lower `t_end`, or leave it out."
            )
    return Ending(t_end, frozenset({*stops, t_end}))


def _covered(runs: Sequence[Jumps], live: Sequence[Jumps]) -> float:
    """The latest time up to which every log is known to be complete.

    Any later time would credit some runs with a quiet spell that nobody observed.
    """
    first = min(live, key=lambda run: run.last_time, default=runs[0])
    t_end = first.last_time
    if not live or t_end == math.inf:
        t_end = max(run.last_time if run.last_time < math.inf else run.last_jump for run in runs)
    if not t_end > 0:
        raise AllstepsError(
            f"{first.path}, row {first.last_row}: the log stops at time 0, so the end time cannot "
            "be told from it. Give the simulator's own as `t_end`."
        )
    longest = max((run.last_time for run in live if run.last_time < math.inf), default=t_end)
    if longest > 1.1 * t_end:
        log.warning(
            f"The runs are cut at time {t_end:.6g}, where {first.path} ends in row "
            f"{first.last_row}, though others go on to {longest:.6g}. If the simulator ran all to "
            "one time, give that as `t_end`."
        )
    elif longest > t_end or not live:
        log.info(f"The runs end at time {t_end:.6g}, which all logs cover. `t_end` sets another.")
    return t_end
