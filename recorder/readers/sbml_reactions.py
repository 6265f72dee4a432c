"""SBML reactions as one-way channels."""

from collections import Counter
from typing import Any

from recorder.readers.draft import Channel
from recorder.readers.reversible import Participants, split_net_law
from recorder.readers.sbml_symbols import Symbols
from schemas.errors import AllstepsError, listing, unknown
from schemas.expression import ONE, ZERO, Expr, names_in, number, substitute, symbol
from schemas.model import Note

Side = list[tuple[str, Expr]]


def read_channels(symbols: Symbols, notes: list[Note]) -> list[Channel]:
    fixed = _fixed_species(symbols)
    channels, split, doubtful, one_way = [], [], [], []
    for name, reaction in symbols.reactions.items():
        sides = (reaction.getListOfReactants(), reaction.getListOfProducts())
        left, right = ([_entry(e, name, symbols, notes) for e in side] for side in sides)
        law = symbols.over_species(symbols.laws[name])
        verdict = split_net_law(law, Participants(_counts(left), _counts(right), fixed))
        left, right = ([e for e in side if e[0] not in fixed] for side in (left, right))
        reversible = reaction.getReversible() or not reaction.isSetReversible()
        if reversible and verdict.is_net:
            channels += [
                Channel(f"{name}.forward", left, right, symbols.resolved(verdict.forward)),
                Channel(f"{name}.reverse", right, left, symbols.resolved(verdict.reverse)),
            ]
            split.append(name)
        else:
            channels.append(Channel(name, left, right, symbols.resolved(law)))
        if reversible and verdict.doubtful:
            doubtful.append(name)
        elif verdict.is_net and not reversible and not _switched_off(verdict.reverse, symbols):
            one_way.append(name)
    notes += _decisions(split, doubtful, one_way)
    return channels


def _fixed_species(symbols: Symbols) -> set[str]:
    return {
        name
        for name, species in symbols.species.items()
        if species.getBoundaryCondition() or species.getConstant() or name in symbols.rules
    }


def _entry(entry: Any, reaction: str, symbols: Symbols, notes: list[Note]) -> tuple[str, Expr]:
    name = entry.getSpecies()
    if name not in symbols.species:
        error = unknown("species", name, symbols.species)
        raise AllstepsError(f"Reaction '{reaction}' cannot be read. {error}")
    if name in symbols.rules and not symbols.species[name].getBoundaryCondition():
        notes.append(Note(f"Species '{name}' follows its rule; reactions do not change it.", True))
    if entry.isSetStoichiometryMath() and entry.getStoichiometryMath().isSetMath():
        where = f"The stoichiometryMath of '{name}' in reaction '{reaction}'"
        return name, symbols.resolved(
            symbols.written(entry.getStoichiometryMath().getMath(), where)
        )
    if entry.getLevel() < 3:
        return name, number(entry.getStoichiometry()) / entry.getDenominator()
    if entry.isSetId():
        return name, symbols.resolved(symbol(entry.getId()))
    if entry.isSetStoichiometry():
        return name, number(entry.getStoichiometry())
    notes.append(Note("Stoichiometries that the file leaves unset are taken as 1.", True))
    return name, ONE


def _counts(side: Side) -> Counter[str]:
    """Rough stoichiometries, good enough to tell what a reaction makes from what it uses."""
    counts: Counter[str] = Counter()
    for name, count in side:
        counts[name] += int(count.value) if 1 <= count.value < 1e9 else 1
    return counts


def _switched_off(rate: Expr, symbols: Symbols) -> bool:
    """Whether a constant of zero silences the rate, which is how VCell writes one-way laws."""
    names = names_in(rate) - symbols.initial_assignments.keys()
    trial = {symbol(n): ZERO if symbols.values.get(n) is ZERO else number(7.3) for n in names}
    return substitute([rate], trial)[0] is ZERO


def _decisions(split: list[str], doubtful: list[str], one_way: list[str]) -> list[Note]:
    notes = []
    if split:
        text = f"Net laws are split into a .forward and a .reverse channel: {listing(split)}."
        notes.append(Note(text))
    if doubtful:
        text = (
            f"A difference in the law of {listing(doubtful)} is not clearly forward minus reverse, "
            "so it stays in one channel. If it is, write two reactions; if not, mark the "
            "reaction irreversible ('=>' in Antimony)."
        )
        notes.append(Note(text, True))
    if one_way:
        text = (
            f"The law of {listing(one_way)} looks like forward minus reverse, but the reaction is "
            "marked irreversible, so it stays one channel. To split it, mark it reversible "
            "('->' in Antimony)."
        )
        notes.append(Note(text, True))
    return notes
