"""The whole numbers of molecules that one firing of a channel takes and gives."""

import math
from collections.abc import Mapping

from recorder.readers.resolve.draft import Channel, Draft
from schemas.errors import AllstepsError, listing
from schemas.expressions.trees import ONE, Expr, bind, names_in, uses_time
from schemas.model.resolved import Note

MAX_STOICHIOMETRY = 2**31 - 1


class Stoichiometry:
    """`molecules` are those in one unit of each species, and `extent` in one unit of extent."""

    def __init__(
        self,
        draft: Draft,
        initial: Mapping[str, float],
        molecules: Mapping[str, float],
        extent: float,
    ) -> None:
        self.conversions = draft.conversions
        self.varying = {*draft.species, *(name for e in draft.events for name in e.assignments)}
        self.initial = initial
        self.molecules = molecules
        self.extent = extent
        self.inputs: set[str] = set()

    @property
    def notes(self) -> list[Note]:
        text = f"Stoichiometries are fixed at the initial values of {listing(sorted(self.inputs))}."
        return [Note(text)] if self.inputs else []

    def of(self, channel: Channel) -> tuple[dict[str, int], dict[str, int], float]:
        """Reactants, products, and the number of firings in one unit of the law's extent."""
        firings = self._firings(channel)
        reactants: dict[str, int] = {}
        products: dict[str, int] = {}
        for side, entries in ((reactants, channel.reactants), (products, channel.products)):
            totals: dict[str, float] = {}
            for name, count in entries:
                amount = self._constant(count * self.conversions.get(name, ONE), name, channel)
                totals[name] = totals.get(name, 0) + amount * self.molecules[name] / firings
            side.update({n: _whole(count, n, channel) for n, count in totals.items() if count})
        return reactants, products, firings

    def _firings(self, channel: Channel) -> float:
        names = [name for name, _ in (*channel.reactants, *channel.products)]
        if not names or any(name in self.conversions for name in names):
            return self.extent
        if len({self.molecules[name] for name in names}) > 1:
            raise AllstepsError(
                f"Reaction '{channel.name}' joins species in different units of substance, with "
                "no conversion factor. Give them one unit, or use `units='counts'` or "
                "`system_size`."
            )
        return self.molecules[names[0]]

    def _constant(self, count: Expr, species: str, channel: Channel) -> float:
        if count.op == "number":
            return count.value
        inputs = names_in(count)
        if inputs & self.varying or uses_time(count):
            raise AllstepsError(
                f"Reaction '{channel.name}' has a variable stoichiometry (stoichiometryMath, a "
                f"rule or an event) for '{species}'. Write one reaction for each value."
            )
        self.inputs |= inputs
        return bind([count], {name: self.initial[name] for name in inputs})[0].value


def _whole(count: float, species: str, channel: Channel) -> int:
    if not 0 < count <= MAX_STOICHIOMETRY:
        problem = "a negative, undefined or huge"
    elif not math.isclose(count, round(count), rel_tol=1e-6 if count < 1e3 else 1e-12):
        problem = "a fractional"
    else:
        return round(count)
    raise AllstepsError(
        f"Reaction '{channel.name}' has {problem} stoichiometry for '{species}': {count:.8g}, "
        "with any conversion factor. Molecules react in whole numbers; rewrite the reaction so."
    )
