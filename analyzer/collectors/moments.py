"""Collectors `steady` and `course`: means, variances and their derivatives."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from analyzer.collector import Context, internals
from analyzer.collectors.by_method import (
    ByMethod,
    Tallies,
    comparisons,
    course_question,
    steady_question,
)
from analyzer.methods.base import Carry, DeclinedError, Method
from analyzer.methods.likelihood import PathWeights
from analyzer.methods.reweighting import Reweighted
from analyzer.methods.sensitivity import Sensitivity
from analyzer.pilot import largest_jumps
from analyzer.relaxation import memory_for
from analyzer.statistics import Estimates, bound_the_unseen, exactly, widened
from analyzer.tally import Tally
from analyzer.time_average import Doubts, drifting, loses_weight, mixes_slowly, moves_at_all
from schemas.archive.steps import Steps
from schemas.arrays import Array, Bools, Floats
from schemas.errors import AllstepsError
from schemas.results import Row

_WHAT_IF = "--set"
# Of a complex-step derivative, which has no cancellation and so can be as small as this.
_STEP = 1e-40
_TOO_RARE = "the reactions that it acts on fired too seldom: record more runs"


class Moments(ByMethod):
    steady: bool

    def prepare(self, context: Context) -> None:
        options = internals(context)[1]
        self._stats = options.stats or ("mean",)
        ask = steady_question if self.steady else course_question
        self.question = question = ask(context, squares=set(self._stats) != {"mean"})
        if options.set and set(options.methods) - {"tf"}:
            raise AllstepsError("--set reweights the real steps, so it goes with -m tf only.")
        if self._per_run and (options.wrt or options.set):
            raise AllstepsError("--normalize per-run does not go with --wrt or --set.")
        self._choose_methods(only_tf=bool(options.set))
        memory = memory_for(question) if options.wrt or options.set else np.inf
        for parameter in options.wrt:
            with self._declining(f"--wrt {parameter}", {}):
                self._methods[f"--wrt {parameter}"] = Sensitivity(question, parameter, memory)
        if options.set:
            with self._declining(_WHAT_IF, {}):
                self._methods[_WHAT_IF] = Reweighted(question, memory)
        self._group_runs(max(method.cells * method.width for method in self._methods.values()))

    def _tally(self, method: Method) -> Tally:
        return Tally(self._groups, method.cells, method.width)

    def _add(self, method: Method, tally: Tally, steps: Steps, carry: Carry) -> None:
        method.add(tally, steps, carry)

    def finish(self, accumulator: Tallies) -> Iterator[Row]:
        sums, tallies = self._final_sums(accumulator), accumulator.sums
        extra: Row = {}
        if isinstance(what_if := self._methods.get(_WHAT_IF), Reweighted):
            extra["ess"] = what_if.effective_runs(tallies[_WHAT_IF], sums["tf"])
            sums = {"tf": sums[_WHAT_IF]}
        names = [name for name in sums if not name.startswith("--")]
        doubts = self._doubts({name: sums[name] for name in names}, tallies)
        for stat in self._stats:
            found: dict[str, Estimates] = {}
            for name in names:
                found[name] = self._estimate(name, stat, sums[name], found.get("tf"))
            for name in filter(found.__contains__, self._shown):
                own = doubts[name].noted_on(self._unless_rare(_WHAT_IF, found[name], tallies))
                yield from self._rows(name, stat, own, comparisons(found, name) | extra)
            for parameter in self.question.options.wrt:
                key = f"--wrt {parameter}"
                slopes = self._derivative(stat, sums["tf"], sums[key], doubts["tf"])
                for row in self._rows("tf", stat, self._unless_rare(key, slopes, tallies), {}):
                    yield row | {"parameter": parameter}

    def _unless_rare(self, key: str, found: Estimates, tallies: dict[str, Tally]) -> Estimates:
        if isinstance(method := self._methods.get(key), PathWeights):
            return found.withheld(method.too_rare(tallies[key]), _TOO_RARE)
        return found

    def _final_sums(self, tallies: Tallies) -> dict[str, Floats]:
        followed, texts = tallies.sums["tf"].sums, list(self.question.observables)
        broken = np.flatnonzero(~np.isfinite(followed[..., 1:]).all(axis=(0, 1)))
        if len(broken):
            raise AllstepsError(
                f"'{texts[broken[0] % len(texts)]}' is infinite or no number in some state of the "
                "runs. Guard it, as in 'if(X > 0, 1/X, 0)'."
            )
        sums = {}
        for key, method in self._methods.items():
            with self._declining(key, tallies.declined):
                if key not in tallies.declined:
                    own = method.sums(tallies.sums[key], followed)
                    if not np.isfinite(own).all():
                        raise DeclinedError(
                            "an observable is no number in a state next to the runs"
                        )
                    sums[key] = self._normalized(own)
        self._announce(tallies.declined)
        return sums

    def _doubts(self, sums: dict[str, Floats], tallies: dict[str, Tally]) -> dict[str, Doubts]:
        """By method: whether what it estimates is a steady state."""
        question, followed = self.question, sums["tf"]
        if not self.steady:
            return dict.fromkeys(sums, Doubts(False, False))
        mean, variance = (partial(question.statistic, stat) for stat in ("mean", "var"))

        def drifts(name: str) -> Bools:
            flags = drifting(mean, sums[name]) | self._methods[name].unsettled(tallies[name])
            if question.squares:
                flags |= drifting(variance, sums[name])
            return np.asarray(flags | loses_weight(sums[name], followed))

        plain = drifts("tf") | (question.one_way & moves_at_all(mean, followed))
        slow = mixes_slowly(mean, followed, question.times)
        return {name: Doubts(plain | (name != "tf" and drifts(name)), slow) for name in sums}

    def _estimate(
        self, name: str, stat: str, sums: Floats, plain: Estimates | None = None
    ) -> Estimates:
        question = self.question
        found = self._average(partial(question.statistic, "mean"), sums)
        probability = question.conditions & (stat == "mean")
        if stat != "mean":
            found = self._spread(stat, sums, found)
        elif not self.steady and name in ("tf", "cv"):
            # One run might have been a step beyond all the others. Methods that look at every
            # possible step have seen that already, and cv keeps only its share of it.
            kept = np.fmin(1, 2 * found.stderr / np.fmax(plain.stderr, 1e-300)) if plain else 1
            unseen = np.where(probability, 0, kept * self._jumps / len(question.runs))
            found = found._replace(low=found.low - unseen, high=found.high + unseen)
        if probability.any():
            found = found.where(probability, self._as_probabilities(name, found))
        if self._has_long_tails(name):
            jumps = np.where(probability, 1, self._jumps) if stat == "mean" else 0.0
            found = widened(found, jumps / len(question.runs), probability)
        trials = np.maximum(found.units, len(question.runs))
        if (found.still & ~question.certain).any():
            jumps = self._jumps.max(axis=0) if self.steady else self._jumps
            jumps = np.where(probability | (jumps == 0), 1, jumps) ** (1 if stat == "mean" else 2)
            found = bound_the_unseen(found, trials, probability, jumps)
        found = exactly(found, question.certain)
        unsigned = (question.counts | (stat in ("var", "sd"))) & (found.value >= 0)
        found = found._replace(low=np.where(unsigned, np.maximum(found.low, 0), found.low))
        return found.noting_undefined()

    def _spread(self, stat: str, sums: Floats, mean: Estimates) -> Estimates:
        question, noise = self.question, np.nan_to_num(mean.stderr**2)
        found = self._average(partial(question.statistic, stat, mean_variance=noise), sums)
        with np.errstate(all="ignore"):
            faint = question.unresolved(sums.sum(axis=(0, 1) if self.steady else 0))
        zero = np.where(np.isfinite(found.value), 0.0, np.nan)
        found = found.where(faint & mean.still, found._replace(value=zero, stderr=zero))
        reason = "lost to rounding: ask for this time alone, or subtract the mean in --of"
        one_value = not self.steady and len(question.runs) == 1
        return found.withheld(faint & ~mean.still, "one run has no spread" if one_value else reason)

    @cached_property
    def _jumps(self) -> Floats:
        return largest_jumps(replace(self.question, squares=False))

    def _derivative(self, stat: str, sums: Floats, slopes: Floats, doubts: Doubts) -> Estimates:
        def statistic(both: Array) -> Array:
            plain, change = np.split(both, 2, axis=-1)
            return np.asarray(
                self.question.statistic(stat, plain + 1j * _STEP * change).imag / _STEP
            )

        both = np.concatenate([sums, slopes], axis=-1)
        found = self._average(statistic, both)
        # Without variation in the observable, a derivative of zero says nothing.
        plain = self._estimate("tf", stat, sums)
        unknown = (plain.note != "") & (found.stderr <= 1e-12 * (1 + np.abs(plain.value)))
        blank = np.full_like(found.value, np.nan)
        blind = found._replace(stderr=blank, low=blank, high=blank)
        found = found.where(unknown, blind.noting(True, "no variation seen, so no error bar"))
        found = found.noting_undefined()
        drifts = self.steady and drifting(statistic, both)
        return doubts._replace(drifts=doubts.drifts | drifts).noted_on(found)

    def _rows(self, name: str, stat: str, found: Estimates, extra: Row) -> Iterator[Row]:
        question, texts = self.question, list(self.question.observables)
        extra = {key: np.broadcast_to(column, found.value.shape) for key, column in extra.items()}
        times = [None] if self.steady else question.times
        for k in self._methods[name].answered:
            for cell, time in enumerate(times):
                index = k if self.steady else (cell, k)
                what = {"method": name, "observable": texts[k], "statistic": stat, "time": time}
                yield (
                    what | found.row(index) | {key: column[index] for key, column in extra.items()}
                )


class Steady(Moments):
    name, steady = "steady", True


class Course(Moments):
    name, steady = "course", False
