"""SBML Levels 1 to 3."""

import math
from typing import Any

from recorder.readers.resolve.draft import Draft
from recorder.readers.sbml.comp import flatten
from recorder.readers.sbml.document import parse_document
from recorder.readers.sbml.events import read_events
from recorder.readers.sbml.reactions import read_channels
from recorder.readers.sbml.refusals import refuse_unsupported
from recorder.readers.sbml.symbols import Symbols
from recorder.readers.sbml.units import substance_unit
from recorder.readers.source import Source
from schemas.expressions.trees import Expr, names_in, number, symbol
from schemas.model.resolved import Quantity


def read_sbml(source: Source) -> Draft:
    document, notes = parse_document(source)
    flatten(document, source)
    model = document.getModel()
    refuse_unsupported(model)
    symbols = Symbols(model)
    # Events come first, as they may mention a stoichiometry and so make it a parameter.
    events = read_events(model, symbols, notes)
    channels = read_channels(symbols, notes)
    labels = {n: s.getName() for n, s in symbols.species.items() if s.getName() not in ("", n)}
    return Draft(
        name=source.name if model.getId() in ("", "__main") else model.getId(),
        species={n: _initial_amount(n, symbols) for n in symbols.species if n not in symbols.rules},
        parameters=_parameters(symbols),
        compartments=set(symbols.compartments),
        channels=channels,
        events=events,
        quantities=[_quantity(name, symbols, labels) for name in symbols.rules],
        labels=labels,
        units={n: substance_unit(model, s.getSubstanceUnits()) for n, s in symbols.species.items()},
        extent=substance_unit(model, model.getExtentUnits()),
        conversions=_conversions(model, symbols),
        concentration_laws=_concentration_laws(symbols),
        notes=notes,
    )


def _initial_amount(name: str, symbols: Symbols) -> Expr | None:
    species = symbols.species[name]
    if name in symbols.initial_assignments:
        return symbols.at_start(symbols.initial_assignments[name] * symbols.amount_per_value(name))
    if species.isSetInitialAmount() and not math.isnan(species.getInitialAmount()):
        return number(species.getInitialAmount())
    concentration = species.getInitialConcentration()
    if not species.isSetInitialConcentration() or math.isnan(concentration):
        return None
    if concentration == 0:
        return number(0)
    return symbols.at_start(number(concentration) * symbols.size(name))


def _parameters(symbols: Symbols) -> dict[str, Expr | None]:
    assigned = symbols.initial_assignments
    left_out = {*symbols.rules, *symbols.implicit, *(symbols.stoichiometries - symbols.mentioned)}
    return {
        name: symbols.at_start(assigned[name]) if name in assigned else value
        for name, value in symbols.values.items()
        if name not in left_out
    }


def _quantity(name: str, symbols: Symbols, labels: dict[str, str]) -> Quantity:
    formula = symbols.resolved(symbol(name) * symbols.amount_per_value(name))
    return Quantity(name, formula, name in symbols.species, labels.get(name, ""))


def _conversions(model: Any, symbols: Symbols) -> dict[str, Expr]:
    conversions = {}
    for name, species in symbols.species.items():
        if factor := species.getConversionFactor() or model.getConversionFactor():
            symbols.check_assignable(factor, f"The conversion factor of '{name}'")
            conversions[name] = symbols.resolved(symbol(factor))
    return conversions


def _concentration_laws(symbols: Symbols) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for reaction, law in symbols.laws.items():
        names = names_in(symbols.over_species(law))
        if not names & symbols.compartments.keys():
            for size in sorted(names_in(*map(symbols.amount_per_value, names))):
                found.setdefault(size, []).append(reaction)
    return found
