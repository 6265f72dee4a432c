"""SBML events, with their assignments to species turned into amounts."""

from typing import Any

from recorder.readers.sbml.refusals import without_draws
from recorder.readers.sbml.symbols import Symbols
from schemas.errors import AllstepsError
from schemas.expressions.trees import Expr, names_in, uses_time
from schemas.model.resolved import Event, Note


def read_events(model: Any, symbols: Symbols, notes: list[Note]) -> list[Event]:
    elements = list(model.getListOfEvents())
    targets = {a.getVariable() for e in elements for a in e.getListOfEventAssignments()}
    events = []
    for position, element in enumerate(elements, 1):
        name = element.getId() or f"event {position}"
        if event := _event(element, name, symbols):
            _check_sizes(event, symbols, targets)
            events.append(event)
        else:
            notes.append(Note(f"Event '{name}' has no trigger, so it never fires.", True))
    return events


def _event(element: Any, name: str, symbols: Symbols) -> Event | None:
    def formula(part: Any, role: str) -> Expr | None:
        if part is None or part.getMath() is None:
            return None
        return symbols.resolved(symbols.written(part.getMath(), f"The {role} of event '{name}'"))

    trigger = element.getTrigger()
    condition = formula(trigger, "trigger")
    if condition is None:
        return None
    assignments: dict[str, Expr] = {}
    for assignment in element.getListOfEventAssignments():
        target = assignment.getVariable()
        symbols.check_assignable(target, f"Event '{name}'")
        if target in symbols.rules or target in assignments:
            other = "an assignment rule" if target in symbols.rules else "it"
            raise AllstepsError(
                f"Event '{name}' sets '{target}', as {other} does already. Keep one."
            )
        if (value := formula(assignment, f"assignment to '{target}'")) is not None:
            assignments[target] = value * symbols.resolved(symbols.amount_per_value(target))
    # Level 2 lacks these attributes and behaves as if they were true.
    return Event(
        name,
        without_draws(condition, f"The trigger of event '{name}'"),
        assignments,
        delay=formula(element.getDelay(), "delay"),
        priority=formula(element.getPriority(), "priority"),
        initial_value=trigger.getInitialValue() or not trigger.isSetInitialValue(),
        persistent=trigger.getPersistent() or not trigger.isSetPersistent(),
        values_from_trigger_time=element.getUseValuesFromTriggerTime()
        or not element.isSetUseValuesFromTriggerTime(),
    )


def _check_sizes(event: Event, symbols: Symbols, targets: set[str]) -> None:
    """A concentration becomes an amount by the size at execution, which must be known in time."""
    for target in event.assignments:
        size = symbols.resolved(symbols.amount_per_value(target))
        inputs = names_in(size)
        drifts = uses_time(size) or bool(inputs & {*symbols.species, *symbols.rates})
        stale = event.values_from_trigger_time and (
            bool(inputs & targets) or (drifts and event.delay is not None)
        )
        if stale or inputs & event.assignments.keys():
            raise AllstepsError(
                f"Event '{event.name}' sets the concentration of '{target}' in the compartment "
                f"'{symbols.species[target].getCompartment()}', whose size may change in between. "
                "Make the species an amount (hasOnlySubstanceUnits, or substanceOnly in Antimony)."
            )
