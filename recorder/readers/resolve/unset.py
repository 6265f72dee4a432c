"""Values that a file leaves unset: taken from the user, given a stated default, or refused."""

from collections.abc import Mapping
from dataclasses import replace

from recorder.readers.resolve.draft import Draft
from schemas.errors import AllstepsError, listing
from schemas.expressions.trees import ONE, ZERO, Expr, names_in, number, symbol, walk
from schemas.model.names import time_hint
from schemas.model.resolved import Note


def fill_unset(draft: Draft, values: Mapping[str, float]) -> tuple[Draft, dict[str, Expr]]:
    """The draft without what is unset and unused, and every initial value in it."""
    used = names_in(*draft.expressions, *(q.formula for q in draft.quantities if q.reported))
    used |= {name for event in draft.events for name in event.assignments}
    unset = [n for n, value in draft.parameters.items() if value is None and n not in values]
    idle = {name for name in unset if name not in used}
    sizes = [name for name in unset if name in used and name in draft.compartments]
    inputs = [name for name in unset if name in used and name not in draft.compartments]
    if needed := [name for name in inputs if not _is_optional_input(name, draft)]:
        raise AllstepsError(
            f"No value is given for {listing(repr(name) for name in needed)}. Check the "
            f"spelling, and set it in the model or with `set='{needed[0]}=VALUE'`."
            f"{time_hint(needed)}"
        )
    empty = [n for n, value in draft.species.items() if value is None and n not in values]
    hint = time_hint(inputs)
    notes = [
        Note(text.format(listing(names)), warning)
        for names, text, warning in (
            (empty, "No initial value is given for {}; 0 is used. `set` gives another.", True),
            (inputs, "No value is given for {}; 0 is used. `set` gives another." + hint, True),
            (sizes, "No size is given for the compartment {}; 1 is used.", False),
            (sorted(idle - draft.compartments), "Left out, as unset and unused: {}.", False),
        )
        if names
    ]
    parameters = {name: value for name, value in draft.parameters.items() if name not in idle}
    initial = {name: value or ZERO for name, value in draft.species.items()}
    for name, value in parameters.items():
        initial[name] = value or number(values.get(name, ONE.value if name in sizes else 0))
    quantities = [q for q in draft.quantities if not (idle and names_in(q.formula) & idle)]
    kept = replace(draft, parameters=parameters, quantities=quantities, notes=draft.notes + notes)
    return kept, initial


def _is_optional_input(name: str, draft: Draft) -> bool:
    """Whether it is only ever added to a constant, as the input `x` of a module in `1 + x`.

    Zero then means no input. Anywhere else a default would hide a misspelt rate constant.
    """
    unset, roots = symbol(name), draft.expressions
    uses = [node for node in walk(roots) if unset in node.args]
    offsets = all(node.op == "add" and any(a.op == "number" for a in node.args) for node in uses)
    return offsets and unset not in roots
