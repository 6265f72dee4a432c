"""Read the expressions that users type, in terms of a model's species, parameters and time."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from schemas.errors import AllstepsError, listing, unknown
from schemas.expressions import infix
from schemas.expressions.trees import TIME, ZERO, Expr, number, symbol, total
from schemas.model.names import unknown_name

if TYPE_CHECKING:
    from schemas.model.resolved import ResolvedModel


def parse_observable(model: ResolvedModel, text: str) -> Expr:
    """Labels are tried only if the text cannot be read with the model's names."""
    try:
        return _parse(model, text)
    except AllstepsError:
        labels = {s.name: s.label for s in model.species}
        labels |= {q.name: q.label for q in model.quantities}
        named = _names_for_labels(text, labels, model.initial_values)
        if named == text:
            raise
        return _parse(model, named)


def _parse(model: ResolvedModel, text: str) -> Expr:
    quantities = {q.name: q.formula for q in model.quantities}

    def name(word: str) -> Expr:
        if word in model.initial_values:
            return symbol(word)
        if word in quantities:
            return quantities[word]
        if word == "time":
            return TIME
        if word == "pi":
            return number(math.pi)
        raise unknown_name("species or parameter", word, [*model.initial_values, *quantities])

    def call(function: str, arguments: list[str]) -> Expr | None:
        if function == "firings":
            # `counters.with_counters` adds a quantity of this name.
            if (counter := f"firings({', '.join(arguments)})") not in quantities:
                raise AllstepsError(f"To be counted, {counter} must be in `of`, with one reaction.")
            return quantities[counter]
        return _rate(model, ", ".join(arguments)) if function == "rate" else None

    return infix.parse(text, name, call)


def _rate(model: ResolvedModel, name: str) -> Expr:
    """The rate of a channel or a burst. For a reaction with a reverse channel, the net rate."""
    if name in model.bursts:
        return total(channel.guarded_law for channel in model.bursts[name])
    forward = model.channels.get(name) or model.channels.get(f"{name}.forward")
    if forward is None:
        raise unknown("reaction", name, model.reaction_names)
    reverse = model.channels.get(f"{name}.reverse")
    return forward.guarded_law - (reverse.guarded_law if reverse else ZERO)


def _names_for_labels(text: str, labels: Mapping[str, str], names: Collection[str]) -> str:
    """The text with each label, bare or in quotes, replaced by the name that has it.

    A bare label that is also a name stays that name.
    """
    owners: dict[str, list[str]] = {}
    for name, label in labels.items():
        if label.strip() and label.strip() in text:
            owners.setdefault(label.strip(), []).append(name)

    def owner(match: re.Match[str]) -> str:
        quote, label = match.groups()
        if not quote and (label in names or label in labels):
            return label
        if len(owners[label]) > 1:
            raise AllstepsError(
                f"'{label}' is the name of {listing(owners[label])}. Use one of those ids."
            )
        return owners[label][0]

    # A label such as "2" must not take the place of a number.
    known = sorted((label for label in owners if re.search(r"[^\d.]", label)), key=len)
    choices = "|".join(map(re.escape, reversed(known)))
    return re.sub(rf"""(?<![\w.])(["']?)({choices})\1(?![\w.])""", owner, text) if known else text
