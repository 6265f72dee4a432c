"""Initial values that follow from others, and what becomes of them when some are set."""

from __future__ import annotations

import math
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, NamedTuple

from schemas.errors import AllstepsError, unknown
from schemas.expressions.trees import Expr, bind_used, names_in
from schemas.model.counts import is_float_noise, whole_count
from schemas.model.draws import draws_in, is_whole, typical_value

if TYPE_CHECKING:
    from schemas.model.resolved import ResolvedModel


class Evaluated(NamedTuple):
    values: dict[str, float]  # counts are whole, and each draw is at its median
    formulas: dict[str, Expr]  # of the values that still follow from others
    warnings: list[str]


def set_values(model: ResolvedModel, changes: Mapping[str, float]) -> Evaluated:
    """A value that is set loses its formula. All other formulas are worked out anew."""
    _check_settable(model, changes)
    formulas = {name: f for name, f in model.formulas.items() if name not in changes}
    values = model.initial_values | {name: float(value) for name, value in changes.items()}
    drawn = drawn_among(formulas)
    drawn_counts = [name for name in drawn if name in model.species_names]
    for name in evaluation_order(formulas):
        value = typical_value(formulas[name], values)
        values[name] = whole_count(name, value) if name in drawn_counts else value
    for name in model.structural:
        if values[name] != model.initial_values[name]:
            raise AllstepsError(
                f"'{name}' sets a stoichiometry, so it can be changed only as the model is "
                "read. Record the model file with `set`."
            )
    counts = {name: whole_count(name, values[name]) for name in model.species_names}
    warnings = [
        f"The initial count of {name}, {values[name]:.10g}, is rounded to {count}."
        for name, count in counts.items()
        if not is_float_noise(values[name], count)
    ]
    fixed = {name: value for name, value in values.items() if name not in drawn}
    warnings += [
        f"Each run's draw for {name} is rounded to a whole count."
        for name in drawn_counts
        if not is_whole(bind_used([formulas[name]], fixed)[0], drawn_counts)
    ]
    return Evaluated(values | counts, formulas, warnings)


def _check_settable(model: ResolvedModel, changes: Mapping[str, float]) -> None:
    for name, value in changes.items():
        if name not in model.initial_values:
            if any(q.name == name for q in model.quantities):
                raise AllstepsError(f"'{name}' is defined by a rule. Set what the rule uses.")
            raise unknown("parameter or species", name, model.initial_values)
        if not math.isfinite(value):
            raise AllstepsError(f"'{name}' must be set to a finite number, not {value}.")


def evaluation_order(formulas: Mapping[str, Expr]) -> list[str]:
    """The names, each after those that its formula uses."""
    graph = {name: sorted(names_in(formula)) for name, formula in formulas.items()}
    try:
        return [name for name in TopologicalSorter(graph).static_order() if name in formulas]
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise AllstepsError(
            f"These definitions are circular: {circle}. Break the circle."
        ) from None


def drawn_among(formulas: Mapping[str, Expr]) -> tuple[str, ...]:
    """The names whose formulas draw, or use a name that does, in the order of evaluation."""
    drawn: dict[str, None] = {}
    for name in evaluation_order(formulas) if draws_in(*formulas.values()) else ():
        if draws_in(formulas[name]) or not names_in(formulas[name]).isdisjoint(drawn):
            drawn[name] = None
    return tuple(drawn)
