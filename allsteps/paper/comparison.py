"""The numbers that the paper quotes, against those measured."""

import csv
import io
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from allsteps.output.rounding import plain, to_error
from allsteps.output.table import aligned
from allsteps.paper import scaling
from allsteps.paper.experiments import SteadySums
from analyzer.stats.jackknife import jackknife, ratio
from schemas.arrays import Floats

COLUMNS = ("quantity", "paper", "paper_stderr", "measured", "stderr", "z")
# The paper gives no errors, so they are worked out from its sample sizes. A mean of 100 absolute
# normal errors is known to this share, and a number of runs, which goes as its square, to twice it.
_OF_EPSILON = math.sqrt((math.pi / 2 - 1) / 100)
_SESSIONS = 1000
_RUNS_NEEDED = {"tf": 874, "aps": 47}
_PERCENT_WITHIN = {(1.0, "tf"): 22, (1.0, "aps"): 76, (0.1, "tf"): 2, (0.1, "aps"): 9}
_KEY = """
z is the difference over both standard errors combined; within 3 is agreement.
The paper gives no errors: those shown follow from its sample sizes."""


class Claim(NamedTuple):
    quantity: str
    paper: float
    paper_stderr: float
    measured: float
    stderr: float

    @property
    def z(self) -> float:
        return (self.measured - self.paper) / math.hypot(self.stderr, self.paper_stderr)


def claims(steady: SteadySums) -> list[Claim]:
    curves = {method: scaling.mean_errors(steady, method) for method in steady.sums}
    falling = {f"error, {method}": curve for method, curve in curves.items()}
    return [
        *_runs_needed(curves),
        *_single_runs(steady),
        *(
            Claim(f"power of N in {name}", -0.5, 0, *_measured(scaling.slope, curve))
            for name, curve in (falling | {"eta": scaling.mean_etas(steady)}).items()
        ),
        *(
            Claim(f"mean of S1, {method}", steady.exact, 0, *_measured(ratio, sums.sum(axis=1)))
            for method, sums in steady.sums.items()
        ),
    ]


def _runs_needed(curves: dict[str, Floats]) -> Iterator[Claim]:
    for method, runs in _RUNS_NEEDED.items():
        measured = _measured(scaling.runs_needed, curves[method])
        yield Claim(f"runs for an error of 0.1%, {method}", runs, 2 * _OF_EPSILON * runs, *measured)

    def error_ratio(both: Floats) -> Floats:
        tf, aps = np.split(both, 2, axis=-1)
        return scaling.amplitude(tf) / scaling.amplitude(aps)

    both, spread = np.hstack([curves["tf"], curves["aps"]]), math.sqrt(2) * _OF_EPSILON
    yield Claim("error of tf over error of aps", 4, 4 * spread, *_measured(error_ratio, both))
    saved = _measured(lambda curve: error_ratio(curve) ** 2, both)
    yield Claim("runs of tf over runs of aps", 19, 19 * 2 * spread, *saved)


def _single_runs(steady: SteadySums) -> Iterator[Claim]:
    for (within, method), percent in _PERCENT_WITHIN.items():
        hits = 100 * (scaling.errors(steady, method, 1) < within / 100).mean(axis=1, keepdims=True)
        yield Claim(
            f"% of single runs within {within:g}%, {method}",
            percent,
            math.sqrt(percent * (100 - percent) / _SESSIONS),
            *_measured(np.asarray, hits),
        )


def _measured(statistic: Callable[[Floats], Floats], by_batch: Floats) -> tuple[float, float]:
    """A function of the mean over batches, with its standard error."""

    def of_sums(sums: Floats) -> Floats:
        return np.reshape(statistic(ratio(sums)), (*sums.shape[:-1], 1))

    found = jackknife(of_sums, np.column_stack([np.ones(len(by_batch)), by_batch]))
    return float(found.value[0]), float(found.stderr[0])


def as_csv(rows: list[Claim]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows([COLUMNS, *((*row, row.z) for row in rows)])
    return stream.getvalue()


def as_text(rows: list[Claim]) -> str:
    def with_error(text: str, error: float) -> str:
        return text + f" +- {to_error(error, error)}" * bool(error)

    columns = {
        "quantity": [row.quantity for row in rows],
        "paper": [with_error(plain(row.paper), row.paper_stderr) for row in rows],
        "measured": [with_error(to_error(row.measured, row.stderr), row.stderr) for row in rows],
    }
    return "\n".join([*aligned(columns, {"z": [f"{row.z:.1f}" for row in rows]}), _KEY])
