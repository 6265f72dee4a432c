"""Parameters that follow a table in time."""

from collections.abc import Mapping
from dataclasses import replace

from recorder.readers.resolve.definitions import redefined
from schemas.errors import AllstepsError, listing
from schemas.expressions.tables import LookupTable
from schemas.expressions.trees import TIME, Expr, apply, names_in, number, rows_of, symbol
from schemas.model.resolved import Note, ResolvedModel


def input_formulas(tables: Mapping[str, LookupTable]) -> dict[Expr, Expr]:
    return {symbol(name): apply("table", rows_of(table), TIME) for name, table in tables.items()}


def with_inputs(model: ResolvedModel, tables: Mapping[str, LookupTable]) -> ResolvedModel:
    """Each becomes a named quantity. Its value must have been set to the table's at time 0."""
    if not tables:
        return model
    changers = {n: f"reaction '{r.burst or r.name}'" for r in model.reactions for n in r.change}
    changers |= {n: f"event '{event.name}'" for event in model.events for n in event.assignments}
    for name in tables.keys() & changers.keys():
        raise AllstepsError(
            f"'{name}' cannot follow an `input`, since {changers[name]} changes it. Give the table "
            "to a parameter or a boundary species that nothing else sets."
        )
    notes = [
        Note(f"{name} follows a table of {len(t.x):,} rows, from time {t.x[0]:g} to {t.x[-1]:g}.")
        for name, t in tables.items()
    ]
    used = names_in(*model.expressions)
    readers = [p for p in model.parameters if p.formula and names_in(p.formula) & tables.keys()]
    if frozen := [p.name for p in readers if p.name in used]:
        text = (
            f"{listing(frozen)} is worked out once, from an input's value at time 0. If it should "
            "follow the input, make it an assignment rule (':=' in Antimony)."
        )
        notes.append(Note(text, True))
    starts = {symbol(name): number(model.initial_values[name]) for name in tables}
    model = redefined(model, input_formulas(tables), starts)
    return replace(model, notes=(*model.notes, *notes)).with_values({})
