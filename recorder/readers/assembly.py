"""A draft in its own units becomes a `Model` in molecules."""

import math
from collections.abc import Mapping
from dataclasses import replace

from recorder.readers.definitions import evaluate
from recorder.readers.draft import Draft
from recorder.readers.initial_state import start
from recorder.readers.stoichiometry import Stoichiometry
from recorder.readers.units import Scale, UnitOptions, check_counts, choose_scale
from recorder.readers.unset import fill_unset
from schemas.errors import listing
from schemas.expression import TIME, ZERO, Expr, bind, number, substitute, symbol
from schemas.model import Event, Model, Note, Reaction


def assemble(draft: Draft, values: Mapping[str, float], options: UnitOptions) -> Model:
    draft, initial = fill_unset(draft, values)
    scale, rates = _scale(draft, initial, options)
    molecules = {name: scale.molecules(unit) for name, unit in draft.units.items()}
    amounts = {symbol(name): symbol(name) / molecules[name] for name in draft.species}

    def in_counts(expr: Expr, target: str = "") -> Expr:
        return substitute([expr], amounts)[0] * molecules.get(target, 1.0)

    def event_in_counts(event: Event) -> Event:
        return replace(
            event,
            trigger=in_counts(event.trigger),
            assignments={name: in_counts(e, name) for name, e in event.assignments.items()},
            delay=event.delay and in_counts(event.delay),
            priority=event.priority and in_counts(event.priority),
        )

    formulas = {name: in_counts(formula, name) for name, formula in initial.items()}
    known = evaluate(formulas | {n: number(v) for n, v in values.items() if n in formulas})
    stoichiometry = Stoichiometry(draft, known, molecules, scale.molecules(draft.extent))
    reactions = []
    for channel in draft.channels:
        reactants, products, firings = stoichiometry.of(channel)
        law = number(firings) * in_counts(channel.law)
        reactions.append(Reaction(channel.name, reactants, products, law))
    counts = {name: known[name] for name in draft.species}
    # A model that starts empty is judged by what it makes in one unit of time.
    check_counts(options, counts if any(counts.values()) else _made(rates, molecules), molecules)
    notes = [*draft.notes, *scale.notes, *stoichiometry.notes, *_size_cautions(draft, known)]
    model = Model(
        draft.name,
        species=(),
        parameters=(),
        reactions=tuple(reactions),
        events=tuple(event_in_counts(event) for event in draft.events),
        quantities=tuple(
            replace(q, formula=in_counts(q.formula, q.name)) for q in draft.quantities
        ),
        notes=tuple(notes),
    )
    labels = {name: draft.labels.get(name, "") for name in draft.species}
    return start(model, labels, formulas, values)


def _scale(
    draft: Draft, initial: dict[str, Expr], options: UnitOptions
) -> tuple[Scale, dict[str, float]]:
    """The scale, and the rate at which each species is first made.

    The file's own values decide, so that setting a value never changes the reading.
    """
    known = evaluate(initial)
    amounts = [known[name] for name in draft.species]
    rates: dict[str, float] = {}
    if not any(amounts):
        laws = bind(substitute([channel.law for channel in draft.channels], {TIME: ZERO}), known)
        for channel, law in zip(draft.channels, laws, strict=True):
            for name, _ in channel.products:
                rates[name] = rates.get(name, 0.0) + law.value
    units = list(dict.fromkeys(draft.units[name] for name in draft.species))
    return choose_scale(options, units, amounts, list(rates.values())), rates


def _made(rates: dict[str, float], molecules: dict[str, float]) -> dict[str, float]:
    return {name: rate * molecules[name] for name, rate in rates.items() if molecules[name] != 1}


def _size_cautions(draft: Draft, known: dict[str, float]) -> list[Note]:
    """Some exporters write laws for counts and yet declare the species as concentrations."""
    return [
        Note(
            f"The law of {listing(reactions, 4)} sees concentrations, that is counts divided by "
            f"{name} = {known[name]:g}, and is not multiplied by that size. If it is meant for "
            "counts, declare the species as amounts (hasOnlySubstanceUnits, or substanceOnly).",
            True,
        )
        for name, reactions in draft.concentration_laws.items()
        if not math.isclose(known.get(name, 1), 1)
    ]
