"""What `steady`, `course` and `distribution` share: one question, put to several methods."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from analyzer.block import Block, steps_of
from analyzer.collector import Collector, Context, internals
from analyzer.methods import METHODS
from analyzer.methods.base import Carry, DeclinedError, Method
from analyzer.pilot import choose_burn_in
from analyzer.question import Question, observables
from analyzer.statistics import Estimates, Statistic, as_probability, as_proportion, estimate
from analyzer.tally import Groups
from analyzer.time_average import time_average, window_edges
from schemas.archive.steps import Steps
from schemas.arrays import Floats
from schemas.errors import AllstepsError, log


def steady_question(context: Context, **kinds: bool) -> Question:
    """About the window after the burn-in, which is chosen and announced if it was not given."""
    runs, options = internals(context)
    asked = observables(runs.network.model, options.of)
    question = Question(runs, asked, True, np.array([0, runs.t_end]), options, **kinds)
    if context.burn_in is None:
        context.burn_in = choose_burn_in(question)
    return replace(question, times=window_edges(len(runs), context.burn_in, runs.t_end))


def course_question(context: Context, **kinds: bool) -> Question:
    runs, options = internals(context)
    asked = observables(runs.network.model, options.of)
    return Question(runs, asked, False, context.times, options, **kinds)


@dataclass
class Tallies:
    """By method. One that declines midway is dropped, with its reason."""

    sums: dict[str, Any]
    carry: dict[str, Carry] = field(default_factory=dict)
    declined: dict[str, str] = field(default_factory=dict)


class ByMethod(Collector):
    columns = ()
    many_runs = True
    question: Question

    def _choose_methods(self, only_tf: bool = False) -> None:
        """Always `tf`, which every gain is measured against."""
        question, asked = self.question, self.question.options.methods
        usual = [name for name, method in METHODS.items() if method.worthwhile(question)]
        self._shown = ["tf"] if only_tf else asked or usual
        self._optional = set() if asked else set(usual) - {"tf"}
        self._methods: dict[str, Method] = {}
        declined: dict[str, str] = {}
        for name in dict.fromkeys(["tf", *self._shown]):
            with self._declining(name, declined):
                self._methods[name] = METHODS[name](question)
        self._announce(declined)

    @contextmanager
    def _declining(self, key: str, declined: dict[str, str]) -> Iterator[None]:
        """Refuse what was asked for; note what was only a default."""
        try:
            yield
        except DeclinedError as reason:
            if key in self._optional:
                declined[key] = str(reason)
            elif key in METHODS:
                raise AllstepsError(
                    f"Method {key} cannot answer this: {reason}. Use -m tf."
                ) from None
            else:
                raise AllstepsError(
                    f"{key} cannot be answered from these runs: {reason}. Record at the other "
                    "values instead, with 'allsteps record --set'."
                ) from None

    def _announce(self, declined: dict[str, str]) -> None:
        for name, reason in declined.items():
            log.info(f"Left out {name} for {self.name}: {reason}.")

    @property
    def _per_run(self) -> bool:
        return self.question.steady and self.question.options.normalize == "per-run"

    def _group_runs(self, sums_per_group: int) -> None:
        runs = len(self.question.runs)
        self._groups = Groups(runs, runs) if self._per_run else Groups.fitting(runs, sums_per_group)

    def _normalized(self, sums: Floats) -> Floats:
        """If asked, each run's sums over its own total weight, as in the paper's Table I."""
        if not self._per_run:
            return sums
        weight = sums[..., :1].sum(axis=1, keepdims=True)
        return np.asarray(np.divide(sums, weight, out=np.zeros_like(sums), where=weight != 0))

    def _average(self, statistic: Statistic, sums: Floats) -> Estimates:
        return time_average(statistic, sums) if self.question.steady else estimate(statistic, sums)

    def _as_probabilities(self, name: str, found: Estimates) -> Estimates:
        """With the intervals of probabilities. Only `tf` at given times simply counts runs."""
        question = self.question
        counts_runs = name == "tf" and not question.steady and not question.options.set
        share = as_proportion(found, len(question.runs)) if counts_runs else as_probability(found)
        return found.where(found.stderr > 0, share)

    def _has_long_tails(self, name: str) -> bool:
        """Over time, a survival weight is tiny in most runs and large in a few, or in none."""
        return name == "lookahead" and not self.question.steady

    def _tally(self, method: Method) -> Any:
        raise NotImplementedError

    def _add(self, method: Method, tally: Any, steps: Steps, carry: Carry) -> None:
        raise NotImplementedError

    def start(self) -> Tallies:
        return Tallies({key: self._tally(method) for key, method in self._methods.items()})

    def update(self, accumulator: Tallies, block: Block) -> Tallies:
        for key, tally in accumulator.sums.items():
            if key not in accumulator.declined:
                # Values that are no numbers show in the sums, where they are reported.
                with self._declining(key, accumulator.declined), np.errstate(all="ignore"):
                    carry = accumulator.carry.setdefault(key, {})
                    self._add(self._methods[key], tally, steps_of(block), carry)
        return accumulator

    def merge(self, earlier: Tallies, later: Tallies) -> Tallies:
        earlier.declined |= later.declined
        for key, tally in earlier.sums.items():
            tally.merge(later.sums[key])
        return earlier


def comparisons(found: dict[str, Estimates], name: str) -> dict[str, Floats]:
    """The `gain` and `eta` of one method's estimates."""
    plain, own = found["tf"], found[name]
    with np.errstate(all="ignore"):
        gain = np.where(own.stderr == plain.stderr, 1, (plain.stderr / own.stderr) ** 2)
        # A bound, which is what a note means at this stage, is no variance to compare.
        columns = {"gain": np.where((plain.note == own.note) | (name == "tf"), gain, np.nan)}
        if "aps" in found and name in ("tf", "aps"):
            columns["eta"] = np.abs(plain.value / found["aps"].value - 1)
    return columns
