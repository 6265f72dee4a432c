"""A reaction network as it is simulated: counts of molecules and one-way channels."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from schemas.errors import AllstepsError, listing, unknown
from schemas.expressions import infix
from schemas.expressions.cancellation import without_residues
from schemas.expressions.comparisons import has_jumps, is_exact, with_ties
from schemas.expressions.tables import LookupTable
from schemas.expressions.trees import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Rows,
    apply,
    bind_used,
    names_in,
    number,
    substitute,
    symbol,
    total,
    uses_time,
    walk,
)
from schemas.model.draws import draws_in, is_whole, typical_value
from schemas.model.names import names_for_labels, unknown_name
from schemas.model.tilt import ROUTE, Tilt

# Kernels hold counts as doubles, which are exact up to here.
MAX_COUNT = 2**53 - 1
# An amount within this share of a whole number is that number.
FLOAT_NOISE = 1e-9
# Of each step in the numerical solution of rate rules: its polynomial's degree, and relative error.
DEGREE, TOLERANCE = 10, 1e-10
# There a smaller value is zero, since floats could not keep that error much further.
LEAST_VALUE = 1e-250


@dataclass(frozen=True)
class Species:
    """`formula`, if any, gives the initial count from other initial values.

    Where that is drawn, `initial` is only typical: it has each draw at its median.
    """

    name: str
    initial: int
    formula: Expr | None = None
    label: str = ""


@dataclass(frozen=True)
class Parameter:
    """A number that only events change. Its `formula` is as for a species."""

    name: str
    value: float
    formula: Expr | None = None


@dataclass(frozen=True)
class Quantity:
    """A named expression for observables, such as an assignment rule or a BioNetGen group.

    `reported` puts it among the default observables. One that `is_alias` only gives a parameter
    its label, or that place.
    """

    name: str
    formula: Expr
    reported: bool = False
    label: str = ""

    @property
    def is_alias(self) -> bool:
        return self.formula is symbol(self.name)


@dataclass(frozen=True)
class Reaction:
    """One channel. Species that it never changes, such as boundary ones, are on neither side.

    A reaction that draws a stoichiometry is a `burst`, and has a channel for each size. The law of
    each is that of the reaction times the `chance` of its size.
    """

    name: str
    reactants: Mapping[str, int]
    products: Mapping[str, int]
    law: Expr
    burst: str = ""
    chance: float = 1.0

    @property
    def change(self) -> dict[str, int]:
        net = dict(self.products)
        for name, count in self.reactants.items():
            net[name] = net.get(name, 0) - count
        return {name: count for name, count in net.items() if count}

    @property
    def equation(self) -> str:
        """As Antimony writes it."""
        left, right = (
            " + ".join(name if n == 1 else f"{n} {name}" for name, n in side.items())
            for side in (self.reactants, self.products)
        )
        return f"{left} => {right}".strip()

    @property
    def can_fire(self) -> Expr:
        """Whether the reactants are present."""
        present = ONE
        for name, count in self.reactants.items():
            present = present * apply("ge", symbol(name), count)
        return present

    @property
    def guarded_law(self) -> Expr:
        return apply("if", self.can_fire, self.law, ZERO)

    @property
    def propensity(self) -> Expr:
        """The guarded law as it is evaluated."""
        return apply("if", self.can_fire, without_residues(self.law), ZERO)


@dataclass(frozen=True)
class Solver:
    """Rate rules whose next step an event works out, after its assignments. It sets parameters.

    Both mappings go by the parameter that holds a variable's value at the start of the step. In the
    rates, that parameter stands for the variable.
    """

    rates: Mapping[str, Expr]
    # Of the first to the last power of the share of the step that has passed.
    coefficients: Mapping[str, tuple[str, ...]]
    span: str  # the length of the step
    until: str  # and its end


@dataclass(frozen=True)
class Event:
    """An SBML event. Assignments go to parameters, or to species as counts."""

    name: str
    trigger: Expr
    assignments: Mapping[str, Expr]
    delay: Expr | None = None
    priority: Expr | None = None
    initial_value: bool = True
    persistent: bool = True
    values_from_trigger_time: bool = True
    at_execution: tuple[str, ...] = ()  # the targets to which that does not apply
    solver: Solver | None = None

    @staticmethod
    def keeping(target: str, formula: Expr, name: str, relation: str = "ne") -> Event:
        """The event that sets a parameter to a formula that only jumps, once they compare so."""
        trigger = apply(relation, formula, symbol(target))
        return Event(name, trigger, {target: formula}, None, None, False, False, False)

    def is_late(self, target: str) -> bool:
        """Whether the value for this target is worked out only as the event is carried out."""
        return target in self.at_execution or not self.values_from_trigger_time

    @property
    def expressions(self) -> list[Expr]:
        optional = [e for e in (self.delay, self.priority) if e is not None]
        rates = self.solver.rates.values() if self.solver else ()
        return [self.trigger, *self.assignments.values(), *optional, *rates]

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Event:
        solver = self.solver
        return replace(
            self,
            solver=solver
            and replace(solver, rates={n: rewrite(f) for n, f in solver.rates.items()}),
            trigger=rewrite(self.trigger),
            assignments={name: rewrite(value) for name, value in self.assignments.items()},
            delay=self.delay and rewrite(self.delay),
            priority=self.priority and rewrite(self.priority),
        )


@dataclass(frozen=True)
class Note:
    """A decision taken in reading a model. Recording repeats those marked `warning`."""

    text: str
    warning: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class ResolvedModel:
    """A resolved network. Its expressions hold only species, parameters and time."""

    name: str
    species: tuple[Species, ...]
    parameters: tuple[Parameter, ...]
    reactions: tuple[Reaction, ...]
    events: tuple[Event, ...] = ()
    quantities: tuple[Quantity, ...] = ()
    notes: tuple[Note, ...] = ()
    source: str = field(default="", compare=False)
    # The parameters whose values went into a stoichiometry, and so can no longer change.
    structural: tuple[str, ...] = ()
    # If there are any, runs are simulated at other rates than these laws', and so have weights.
    tilts: tuple[Tilt, ...] = ()

    def __repr__(self) -> str:
        events = f", {len(self.events)} events" if self.events else ""
        return (
            f"<Model {self.name}: {len(self.species)} species ({listing(self.species_names)}), "
            f"{len(self.reactions)} reactions{events}>"
        )

    @cached_property
    def species_names(self) -> tuple[str, ...]:
        return tuple(s.name for s in self.species)

    @cached_property
    def reaction_names(self) -> tuple[str, ...]:
        return tuple(r.name for r in self.reactions)

    @cached_property
    def bursts(self) -> dict[str, list[Reaction]]:
        """The channels of each."""
        bursts: dict[str, list[Reaction]] = {}
        for reaction in self.reactions:
            if reaction.burst:
                bursts.setdefault(reaction.burst, []).append(reaction)
        return bursts

    @cached_property
    def variables(self) -> tuple[Parameter, ...]:
        """The parameters that events change, or that each run draws."""
        targets = {name for event in self.events for name in event.assignments}.union(self.drawn)
        return tuple(p for p in self.parameters if p.name in targets)

    @cached_property
    def drawn(self) -> tuple[str, ...]:
        """The initial values that differ between runs, each after those that it uses."""
        return drawn_among(self.formulas)

    @cached_property
    def has_draws(self) -> bool:
        return bool(self.drawn or draws_in(*(e for one in self.events for e in one.expressions)))

    @cached_property
    def ruled(self) -> dict[str, Expr]:
        """The variables of rate rules, each with its formula."""
        return {
            q.name: q.formula for q in self.quantities if start_of(q.name) in self.initial_values
        }

    def by_name(self, formulas: list[Expr]) -> list[Expr]:
        """For showing: with the variables of rate rules in place of their formulas."""
        return substitute(formulas, {formula: symbol(name) for name, formula in self.ruled.items()})

    @cached_property
    def tables(self) -> list[LookupTable]:
        return [node.table for node in walk(self.expressions) if isinstance(node, Rows)]

    @cached_property
    def constants(self) -> dict[str, float]:
        """The values of all other parameters."""
        variables = {p.name for p in self.variables}
        return {p.name: p.value for p in self.parameters if p.name not in variables}

    @cached_property
    def initial_values(self) -> dict[str, float]:
        counts = {s.name: float(s.initial) for s in self.species}
        return counts | {p.name: p.value for p in self.parameters}

    @cached_property
    def timed_reactions(self) -> tuple[str, ...]:
        """The reactions whose rates depend on time."""
        if not uses_time(*(r.law for r in self.reactions)):
            return ()
        return tuple(r.name for r in self.reactions if uses_time(r.law))

    @property
    def expressions(self) -> list[Expr]:
        """Every formula but those of initial values."""
        return [
            *(r.law for r in self.reactions),
            *(expr for event in self.events for expr in event.expressions),
            *(q.formula for q in self.quantities),
        ]

    @property
    def continual(self) -> list[Expr]:
        """The formulas that have a value at every moment, and so can hold no draw."""
        triggers = [event.trigger for event in self.events]
        rates = [rate for e in self.events if e.solver for rate in e.solver.rates.values()]
        return [
            *(r.law for r in self.reactions),
            *triggers,
            *rates,
            *(q.formula for q in self.quantities),
        ]

    @property
    def untilted(self) -> ResolvedModel:
        """The true model alone."""
        parameters = tuple(p for p in self.parameters if p.name != ROUTE)
        return replace(self, parameters=parameters, tilts=()) if self.tilts else self

    def rewritten(self, rewrite: Callable[[list[Expr]], list[Expr]]) -> ResolvedModel:
        """The model with other `expressions`."""
        new = dict(zip(self.expressions, rewrite(self.expressions), strict=True))
        return replace(
            self,
            reactions=tuple(replace(r, law=new[r.law]) for r in self.reactions),
            events=tuple(event.rewritten(new.__getitem__) for event in self.events),
            quantities=tuple(replace(q, formula=new[q.formula]) for q in self.quantities),
        )

    @cached_property
    def _exact_variables(self) -> set[str]:
        """The parameters that events change without rounding, as they do a counter."""
        exact = {*self.species_names, *(p.name for p in self.variables)}
        values = [(p.name, number(p.value)) for p in self.variables]
        starts = bind_used([self.formulas[name] for name in self.drawn], self.constants)
        values += zip(self.drawn, starts, strict=True)
        for event in self.events:
            assigned = bind_used(list(event.assignments.values()), self.constants)
            values += zip(event.assignments, assigned, strict=True)
        held = exact.difference(self.species_names)
        while lost := {n for n, value in values if n in held and not is_exact(value, exact)}:
            exact, held = exact - lost, held - lost
        return held

    def _with_ties(self, formulas: list[Expr]) -> list[Expr]:
        return with_ties(formulas, self.constants, set(self.species_names), self._exact_variables)

    def parse(self, text: str) -> Expr:
        """An observable, from the text that a user typed. Labels serve where names do not."""
        try:
            parsed = self._parse(text)
        except AllstepsError:
            items: list[Species | Quantity] = [*self.species, *self.quantities]
            named = names_for_labels(text, {i.name: i.label for i in items}, self.initial_values)
            if named == text:
                raise
            parsed = self._parse(named)
        return self._with_ties([parsed])[0]

    def _parse(self, text: str) -> Expr:
        quantities = {q.name: q.formula for q in self.quantities}

        def name(word: str) -> Expr:
            if word in self.initial_values:
                return symbol(word)
            if word in quantities:
                return quantities[word]
            if word == "time":
                return TIME
            if word == "pi":
                return number(math.pi)
            raise unknown_name("species or parameter", word, [*self.initial_values, *quantities])

        def call(function: str, arguments: list[str]) -> Expr | None:
            if function == "firings":
                # See `counters.py`.
                if (text := f"firings({', '.join(arguments)})") not in quantities:
                    raise AllstepsError(
                        f"To be counted, {text} must be in `of`, with one reaction."
                    )
                return quantities[text]
            return self._rate(", ".join(arguments)) if function == "rate" else None

        return infix.parse(text, name, call)

    @cached_property
    def _channels(self) -> dict[str, Reaction]:
        return dict(zip(self.reaction_names, self.reactions, strict=True))

    def _rate(self, name: str) -> Expr:
        """Of a channel or a burst; or the net rate, of a reaction that has a reverse channel."""
        if name in self.bursts:
            return total(channel.guarded_law for channel in self.bursts[name])
        forward = self._channels.get(name) or self._channels.get(f"{name}.forward")
        if forward is None:
            raise unknown("reaction", name, self.reaction_names)
        reverse = self._channels.get(f"{name}.reverse")
        return forward.guarded_law - (reverse.guarded_law if reverse else ZERO)

    def with_values(self, changes: Mapping[str, float]) -> ResolvedModel:
        """The model with parameters or initial counts set, and every formula worked out anew."""
        changes = {start_of(name) if name in self.ruled else name: v for name, v in changes.items()}
        for name, value in changes.items():
            if name not in self.initial_values:
                if any(q.name == name for q in self.quantities):
                    raise AllstepsError(f"'{name}' is defined by a rule. Set what the rule uses.")
                raise unknown("parameter or species", name, self.initial_values)
            if not math.isfinite(value):
                raise AllstepsError(f"'{name}' must be set to a finite number, not {value}.")
        formulas = {n: f for n, f in self.formulas.items() if n not in changes}
        values = self.initial_values | {name: float(value) for name, value in changes.items()}
        drawn = drawn_among(formulas)
        drawn_counts = [name for name in drawn if name in self.species_names]
        for name in evaluation_order(formulas):
            value = typical_value(formulas[name], values)
            values[name] = whole_count(name, value) if name in drawn_counts else value
        for name in self.structural:
            if values[name] != self.initial_values[name]:
                raise AllstepsError(
                    f"'{name}' sets a stoichiometry, so it can be changed only as the model is "
                    "read. Record the model file with `set`."
                )
        rounded = tuple(
            Note(f"The initial count of {name}, {values[name]:.10g}, is rounded to {count}.", True)
            for name in self.species_names
            if not is_float_noise(values[name], count := whole_count(name, values[name]))
        )
        fixed = {name: value for name, value in values.items() if name not in drawn}
        rounded += tuple(
            Note(f"Each run's draw for {name} is rounded to a whole count.", True)
            for name in drawn_counts
            if not is_whole(bind_used([formulas[name]], fixed)[0], drawn_counts)
        )
        model = replace(
            self,
            species=tuple(
                Species(s.name, whole_count(s.name, values[s.name]), formulas.get(s.name), s.label)
                for s in self.species
            ),
            parameters=tuple(
                Parameter(p.name, values[p.name], formulas.get(p.name)) for p in self.parameters
            ),
            notes=tuple(dict.fromkeys(self.notes + rounded)),
        )
        return model.rewritten(model._with_ties) if has_jumps(model.expressions) else model

    @cached_property
    def formulas(self) -> dict[str, Expr]:
        """The initial values that follow from others. Time is zero there, so they hold none."""
        items: list[Species | Parameter] = [*self.species, *self.parameters]
        return {item.name: item.formula for item in items if item.formula is not None}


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


def start_of(variable: str) -> str:
    """The parameter that holds the value of a rate rule's variable when that was last set."""
    return f"{variable}.start"


def drawn_among(formulas: Mapping[str, Expr]) -> tuple[str, ...]:
    """The names whose formulas draw, or use a name that does, in the order of evaluation."""
    drawn: dict[str, None] = {}
    for name in evaluation_order(formulas) if draws_in(*formulas.values()) else ():
        if draws_in(formulas[name]) or not names_in(formulas[name]).isdisjoint(drawn):
            drawn[name] = None
    return tuple(drawn)


def whole_count(name: str, amount: float) -> int:
    if not -0.5 < amount <= MAX_COUNT:
        raise AllstepsError(
            f"The initial count of {name} is {amount:.6g}; it must be from 0 to {MAX_COUNT:.1e}."
        )
    return math.floor(amount + 0.5) if amount % 1 else int(amount)


def is_float_noise(amount: float, count: int) -> bool:
    return math.isclose(amount, count, rel_tol=FLOAT_NOISE, abs_tol=0 if count else 1e-300)
