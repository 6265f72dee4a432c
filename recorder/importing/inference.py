"""Supply what a log leaves out: which reaction fired, and the draw behind each run's last stay."""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from recorder.importing.ending import Ending
from recorder.importing.fit import GoodnessOfFit
from recorder.importing.jumps import Jumps
from schemas.archive.catalog import read_steps
from schemas.archive.firings import fire
from schemas.archive.format import (
    CONTINUES,
    END,
    MAX_SEGMENT_STEPS,
    Origin,
    Segments,
    reaction_type,
)
from schemas.archive.steps import Steps
from schemas.arrays import Array, Floats, Ints
from schemas.errors import AllstepsError, listing
from schemas.model.network import Network

_VALUES_AT_ONCE = 1 << 21
# In units of the mean. A stay is longer once in 10^22.
_LONGEST_STAY = 50
# With fewer jumps, two independent runs may be the same to the digits that were printed.
_JUMPS_TO_TELL_APART = 5


class ImportedSteps:
    """A StepSource in memory."""

    def __init__(self, runs: Sequence[Jumps], network: Network, ending: Ending) -> None:
        self._runs, self._network, self._t_end = runs, network, ending.t_end
        counts, following = zip(*map(ending.cut, runs), strict=True)
        # How long each run's last stay went on past the end, where the log tells.
        self._overhang = np.array(following) - ending.t_end
        self._first_rows = np.cumsum([0, *(count + 1 for count in counts)])
        self._reaction = np.full(self._first_rows[-1], END, reaction_type(network.model))
        self._dwell = np.empty(self._first_rows[-1])
        segments = [s for run, count in enumerate(counts) for s in self._lay_out(run, count)]
        self._table = Segments._make(map(np.array, zip(*segments, strict=True)))
        self.bounds: Ints = np.append(0, self._table.stop)

    def segments(self, low: int, high: int) -> Segments:
        return self._table.take(slice(low, high))

    def rows(self, low: int, high: int) -> tuple[Array, Floats]:
        return self._reaction[low:high], self._dwell[low:high]

    def _lay_out(self, number: int, count: int) -> Iterator[tuple[object, ...]]:
        """Fill in the rows of a run's first jumps and last stay, and yield its segments."""
        run, row = self._runs[number], self._first_rows[number]
        times = np.concatenate([[0], run.time[:count], [self._t_end]])
        self._reaction[row : row + count] = run.change[:count]
        self._dwell[row : row + count + 1] = np.diff(times)
        values = self._network.initial
        for low in range(0, count + 1, MAX_SEGMENT_STEPS):
            high = min(low + MAX_SEGMENT_STEPS, count + 1)
            ending = END if high > count else CONTINUES
            yield number, low, row + low, row + high, ending, *times[[low, high]], np.nan, values
            if ending == CONTINUES:
                values = fire(self._reaction[row + low : row + high], self._network.changes, values)

    # A log may hold any time, and a product that overflows is refused like any other that is large.
    @np.errstate(over="ignore")
    def infer(self, change_of: Ints, random: np.random.Generator) -> None:
        network, model = self._network, self._network.model
        last = network.propensities_at(np.array([run.last_state for run in self._runs]).T, 0.0)
        pace = float(np.nan_to_num(last.sum(axis=0).mean()))
        fit = GoodnessOfFit(model, change_of, self._t_end, 1 / pace if pace > 0 else self._t_end)
        shared = np.flatnonzero(np.bincount(change_of) > 1)
        same_change = {int(change): np.flatnonzero(change_of == change) for change in shared}
        # Drawn ahead, so that no result depends on how the steps are cut into pieces.
        excess, row = random.standard_exponential(len(self._runs)), 0
        whole = read_steps(self, network, 0, len(self._table.run))
        width = 1 + len(network.names) + len(model.reactions)
        for steps in whole.pieces(max(1, _VALUES_AT_ONCE // width)):
            # Rates that depend on time decide between reactions at the moment of firing.
            rates = network.propensities_at(steps.values(), steps.time + steps.dwell)
            self._check_rates(rates, steps.dwell, row)
            _choose(steps.reaction, rates, same_change, random.random(len(steps)))
            self._check_firings(steps.reaction, rates, row)
            if not model.timed_reactions:
                self._draw_last_stays(steps, rates, row, excess)
            fit.add(steps, rates)
            row += len(steps)
        fit.check()

    def _draw_last_stays(self, steps: Steps, rates: Floats, row: int, excess: Floats) -> None:
        """The draw is that of the whole stay, of which the run holds only the start.

        A stay has no memory: given that it lasted to the end, the rest of it is exponential. That
        also holds where a0 is zero, and gives a plain uniform draw there.
        """
        last = np.flatnonzero(steps.reaction == END)
        segment = np.searchsorted(self._table.stop, row + last, side="right")
        run, a0 = self._table.run[segment], rates[:, last].sum(axis=0)
        rest = np.where(np.isnan(self._overhang[run]), excess[run], a0 * self._overhang[run])
        self._table.uniform[segment] = np.exp(-np.minimum(a0 * steps.dwell[last] + rest, 700))

    def _check_rates(self, rates: Floats, dwell: Floats, row: int) -> None:
        model = self._network.model
        for k, j in np.argwhere(~((rates >= 0) & (rates < np.inf)).T)[:1].tolist():
            problem = f"the propensity of '{model.reaction_names[j]}' has become {rates[j, k]:g}"
            raise self._refusal(row + k, f"{problem}. Correct its rate law.")
        a0 = rates.sum(axis=0) * (not model.timed_reactions)
        for k in np.flatnonzero(a0 * dwell > _LONGEST_STAY)[:1].tolist():
            raise self._refusal(
                row + k,
                f"nothing happens for a time of {dwell[k]:.6g}, where the model waits about "
                f"{1 / a0[k]:.2g}. Check `t_end`, the parameters (`set`) and the unit of time.",
            )

    def _check_firings(self, fired: Array, rates: Floats, row: int) -> None:
        firing = np.flatnonzero(fired != END)
        for k in firing[rates[fired[firing], firing] == 0][:1].tolist():
            raise self._refusal(
                row + k,
                f"the change is that of '{self._network.model.reaction_names[fired[k]]}', which "
                "cannot fire in the state before. Check that the model is the one that was run.",
            )

    def _refusal(self, row: int, problem: str) -> AllstepsError:
        number = int(np.searchsorted(self._first_rows, row, side="right")) - 1
        run, step = self._runs[number], row - self._first_rows[number]
        where = run.row[step] if step < len(run.row) else run.last_row
        return AllstepsError(f"{run.path}, row {where}: {problem}")


def _choose(fired: Array, rates: Floats, same_change: dict[int, Ints], draws: Floats) -> None:
    """In place, pick among reactions that make the same change, in proportion to their rates."""
    for change in same_change.keys() & set(np.unique(fired).tolist()):
        rows = np.flatnonzero(fired == change)
        candidates = same_change[change]
        cumulative = rates[np.ix_(candidates, rows)].cumsum(axis=0)
        fired[rows] = candidates[(cumulative > draws[rows] * cumulative[-1]).argmax(axis=0)]


def identify(runs: Sequence[Jumps]) -> tuple[Origin, ...]:
    """A name for each file's runs that they keep in any import, so that none can count twice."""
    digests, seen = [run.digest for run in runs], dict[bytes, Jumps]()
    for run, digest in zip(runs, digests, strict=True):
        if len(run.time) >= _JUMPS_TO_TELL_APART and seen.setdefault(digest, run) is not run:
            places = listing(f"{same.path}, row {same.row[0]}" for same in (seen[digest], run))
            raise AllstepsError(
                f"Two runs are duplicates, which would count twice: from {places}. Give each log "
                "once, and each run its own random seed."
            )
    everything, origins, first = hashlib.sha256(b"".join(digests)).digest(), [], 0
    for _, group in groupby(runs, lambda run: run.path):
        jumps = [len(run.time) for run in group]
        content = b"".join(digests[first : first + len(jumps)])
        if sum(jumps) < _JUMPS_TO_TELL_APART:
            content = everything + str(first).encode()
        origins.append(Origin("log-" + hashlib.sha256(content).hexdigest()[:24], 0, len(jumps)))
        first += len(jumps)
    return tuple(origins)


def generator(seed: int, origins: Sequence[Origin]) -> np.random.Generator:
    """Other logs get other draws from the same seed, so their archives may be pooled."""
    digest = hashlib.sha256("".join(str(origin.source) for origin in origins).encode()).digest()
    return np.random.default_rng([int.from_bytes(digest), seed])
