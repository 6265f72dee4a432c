"""A draft in its own units becomes a `ResolvedModel` in molecules."""

import math
from collections.abc import Mapping
from dataclasses import replace

from recorder.readers.resolve.definitions import evaluate
from recorder.readers.resolve.draft import Draft
from recorder.readers.resolve.initial_state import start
from recorder.readers.resolve.stoichiometry import Stoichiometry
from recorder.readers.resolve.units import Scale, UnitOptions, check_counts, choose_scale
from recorder.readers.resolve.unset import fill_unset
from recorder.readers.resolve.warnings import warnings_for
from schemas.errors import listing
from schemas.expressions.trees import TIME, ZERO, Expr, bind, number, substitute, symbol
from schemas.model.resolved import Event, Note, Reaction, ResolvedModel


def assemble(draft: Draft, values: Mapping[str, float], options: UnitOptions) -> ResolvedModel:
    draft, initial = fill_unset(draft, values)
    scale, inflows = _scale(draft, initial, options)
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
    counts |= {n: max(counts[n], a * molecules[n]) for n, a in inflows.items() if molecules[n] != 1}
    check_counts(options, {n: c for n, c in counts.items() if n not in values}, molecules)
    notes = [*draft.notes, *scale.notes, *stoichiometry.notes, *_size_cautions(draft, known)]
    model = ResolvedModel(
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
    started = start(model, labels, formulas, values)
    notes = [*started.notes, *warnings_for(started)]
    return replace(started, notes=tuple(notes), structural=tuple(sorted(stoichiometry.inputs)))


def _scale(
    draft: Draft, initial: dict[str, Expr], options: UnitOptions
) -> tuple[Scale, dict[str, float]]:
    """The file's own values decide, so that setting a value never changes the reading."""
    known = evaluate(initial)
    amounts = [known[name] for name in draft.species]
    inflows = {} if any(amounts) else _inflows(draft, known)
    units = list(dict.fromkeys(draft.units[name] for name in draft.species))
    return choose_scale(options, units, amounts, list(inflows.values())), inflows


def _inflows(draft: Draft, known: dict[str, float]) -> dict[str, float]:
    """For a model that starts empty: the most that an event gives, or a unit of time makes."""
    sources = [(name, c.law) for c in draft.channels for name, _ in c.products]
    sources += [item for e in draft.events for item in e.assignments.items()]
    amounts = bind(substitute([formula for _, formula in sources], {TIME: ZERO}), known)
    inflows = dict.fromkeys(draft.species, 0.0)
    for (name, _), amount in zip(sources, amounts, strict=True):
        if name in inflows:
            inflows[name] = max(inflows[name], amount.value)
    return inflows


def _size_cautions(draft: Draft, known: dict[str, float]) -> list[Note]:
    """Some exporters write laws for counts and yet declare the species as concentrations."""
    return [
        Note(
            f"The law of {listing(reactions, 4)} sees concentrations, that is counts divided by "
            f"{name} = {known[name]:g}, and is not multiplied by that size. If it is meant for "
            f"counts, declare the species as amounts or use `set='{name}=1'`.",
            True,
        )
        for name, reactions in draft.concentration_laws.items()
        if not math.isclose(known.get(name, 1), 1)
    ]
