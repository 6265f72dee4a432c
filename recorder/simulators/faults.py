"""Why a run cannot go on. Kernels report a fault as numbers; this puts it into words."""

from typing import NamedTuple

import numpy as np

from schemas.arrays import Floats
from schemas.errors import AllstepsError, listing
from schemas.expressions.bounds import Enclosure, bounds
from schemas.expressions.infix import unparse
from schemas.expressions.trees import TIME, bind, names_in, number, walk
from schemas.kernels.linking import subkernel
from schemas.model.draws import draws_in
from schemas.model.network import Network
from schemas.model.resolved import MAX_COUNT, Event

NONE, BAD_PROPENSITY, OVERFLOW, UNBOUNDED_RATE = range(4)
BAD_ASSIGNMENT, BAD_DELAY, QUEUE_FULL, ENDLESS_EVENTS, UNDECIDED_TRIGGER = range(4, 9)
# No fault of the model: the call must be repeated with longer queues.
NO_ROOM = 9
# Its culprit is a variable of the rate rules.
NO_SOLUTION = 10

MAX_PENDING_EVENTS = 1 << 20
MAX_EVENTS_AT_ONCE = 10_000

_EVENT_PROBLEMS = {
    BAD_ASSIGNMENT: "assigns a count that is negative or too large, or a value that is no number",
    BAD_DELAY: "has a delay that is negative or no number",
    QUEUE_FULL: f"overfills the queue, which holds {MAX_PENDING_EVENTS:,} delayed events",
    ENDLESS_EVENTS: f"is the last of {MAX_EVENTS_AT_ONCE} that set one another off at one instant",
    UNDECIDED_TRIGGER: "has a trigger that stays too near its threshold to find when it turns",
}


class RunError(AllstepsError):
    """One run cannot be finished, so the others are no fair sample."""

    def __init__(self, message: str, run: int) -> None:
        super().__init__(message, run)
        self.run = run

    def __str__(self) -> str:
        return str(self.args[0])


class Fault(NamedTuple):
    kind: int
    cursor: int
    culprit: int  # the reaction or event, where the kernel knows it


@subkernel
def fault(kind: int, cursor: int, culprit: int) -> tuple[int, int, int]:
    """What a kernel returns. The cursor stands at the state and time of the fault."""
    return int(kind), int(cursor), int(culprit)


def explain(network: Network, found: Fault, run: int, time: float, values: Floats) -> RunError:
    model = network.model
    first: set[str] = set()
    if found.kind in _EVENT_PROBLEMS:
        problem = f"Event '{model.events[found.culprit].name}' {_EVENT_PROBLEMS[found.kind]}"
        remedy = "Correct the event."
        if found.kind in (BAD_ASSIGNMENT, BAD_DELAY):
            remedy = _about_draws(model.events[found.culprit]) or remedy
    elif found.kind == NO_SOLUTION:
        (starts,) = (list(event.solver.rates) for event in model.events if event.solver)
        name, value = (
            starts[found.culprit].rpartition(".")[0],
            values[network.index[starts[found.culprit]]],
        )
        return RunError(
            f"The rate rule for '{name}' blows up or is no number, in run {run} at time "
            f"{time:.6g}, where {name} = {value:.3g}. Correct the rule, or lower `t_end`.",
            run,
        )
    elif found.kind == OVERFLOW:
        reaction = model.reactions[found.culprit]
        problem = f"Reaction '{reaction.name}' makes a count overflow, past {MAX_COUNT:.1e}"
        first, remedy = set(reaction.change), "Rescale the model, or lower `t_end`."
    elif found.kind == UNBOUNDED_RATE:
        reaction = model.reactions[_least_bounded(network, values, time)]
        problem = f"The propensity of reaction '{reaction.name}' has no finite bound over time"
        first, remedy = names_in(reaction.law), "Correct its rate law."
    else:
        rates = network.propensities_at(values[:, None], time)[:, 0]
        wrong = np.flatnonzero(~((rates >= 0) & (rates < np.inf)))
        j = int(wrong[0] if len(wrong) else rates.argmax())
        problem = f"The propensity of reaction '{model.reactions[j].name}' is {rates[j]:g}"
        first = names_in(model.reactions[j].law)
        written = f"{model.reactions[j].equation}; {unparse(model.reactions[j].law, 100)}"
        remedy = f"It must be finite and not negative: correct '{written}' or the values in it."
        if rates[j] < 0 and any(node.op == "sub" for node in walk([model.reactions[j].law])):
            remedy += " If it is forward minus reverse, write two reactions."
    named = sorted(zip(network.names, values, strict=True), key=lambda item: item[0] not in first)
    state = listing((f"{name} = {value:.16g}" for name, value in named), most=12)
    return RunError(f"{problem}, in run {run} at time {time:.6g}, with {state}. {remedy}", run)


def _about_draws(event: Event) -> str:
    if not (draws := draws_in(*event.expressions)):
        return ""
    return (
        f"It draws {listing(dict.fromkeys(unparse(draw, 60) for draw in draws), 3)}. Check the "
        "parameters, or truncate the distribution, as in normal(10, 5, 0, inf)."
    )


def _least_bounded(network: Network, values: Floats, time: float) -> int:
    """The reaction whose bounds are furthest apart just after this time."""
    rates = bind(network.propensities, dict(zip(network.names, values.tolist(), strict=True)))
    soon = Enclosure(number(time), number(np.nextafter(time, np.inf)))
    return int(np.argmax([high.value - low.value for low, high in bounds(rates, {TIME: soon})]))
