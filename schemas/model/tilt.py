"""Factors on the rates, by which importance sampling drives runs towards a rare event."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from schemas.arrays import Floats
from schemas.documents import checked, impossible, integer, member
from schemas.expressions.trees import TIME, ZERO, Expr, apply, number, symbol, total

# With several tilts, the parameter that each run draws to choose its own.
ROUTE = "run.route"
_MOST_EDGES, _MOST_WAVES, _LARGEST_LOG = 63, 1000, 700


class Factor(NamedTuple):
    """The factor on one reaction's rate, as a function of the cell.

    Its logarithm is a cosine series with these coefficients, clipped to `least` and `most`.

    A slow rate a becomes factor*(a + `lift`) + `extra`. A factor alone would have to be huge there,
    and would be far too large in a neighbouring state in which the reaction feeds itself.
    """

    coefficients: tuple[float, ...]
    least: float
    most: float
    lift: float = 0.0
    extra: float = 0.0


@dataclass(frozen=True)
class Tilt:
    """A factor for each reaction and each cell of a grid. A stay keeps the cell in which it began.

    The grid has three axes: the `progress` towards the event, the sum of the counts weighted by
    `direction`, and the time.
    """

    progress: Expr
    direction: Mapping[str, int]
    edges: tuple[tuple[float, ...], ...]  # between the bins of each axis
    waves: tuple[tuple[int, ...], ...]  # for each cosine, its half periods along each axis
    factors: Mapping[str, Factor]  # by reaction; any other keeps its rate
    slow: float = 0.0  # a rate is slow if it is positive and below this

    @property
    def cells(self) -> int:
        return math.prod(len(edges) + 1 for edges in self.edges)

    def basis(self) -> Floats:
        """The value of each wave, with a row for each cell."""
        values = np.ones((1, len(self.waves)))
        for edges, counts in zip(self.edges, np.reshape(self.waves, (-1, 3)).T, strict=True):
            middles = (np.arange(len(edges) + 1) + 0.5) / (len(edges) + 1)
            along = np.cos(np.pi * np.outer(middles, counts))
            values = (values[:, None] * along).reshape(len(values) * len(along), -1)
        return values

    def log_factors(self, reactions: Sequence[str]) -> Floats:
        """A row for each cell, and a column for each reaction."""
        table, basis = np.zeros((self.cells, len(reactions))), self.basis()
        for j, name in enumerate(reactions):
            if factor := self.factors.get(name):
                # Not by BLAS, whose last digits depend on its threads.
                table[:, j] = np.clip((basis * factor.coefficients).sum(axis=1), *factor[1:3])
        return table

    def tables(self, reactions: Sequence[str]) -> Floats:
        """The factors, and what is added to a slow rate besides, each by cell and reaction."""
        factors, blank = np.exp(self.log_factors(reactions)), Factor((), 0, 0)
        lift, extra = np.reshape([self.factors.get(n, blank)[3:] for n in reactions], (-1, 2)).T
        return np.array([factors, factors * lift + extra])

    def cell(self, held: dict[Expr, float] | None = None) -> Expr:
        """A formula for the number of the cell.

        With `held`, the edges and weights are symbols, and their values are entered there.
        """

        def constant(value: float) -> Expr:
            if held is None:
                return number(value)
            held[name := symbol(f"tilt {len(held)}")] = value
            return name

        along = total(symbol(name) * constant(w) for name, w in self.direction.items())
        cell = ZERO
        for value, edges in zip((self.progress, along, TIME), self.edges, strict=True):
            cell = cell * (len(edges) + 1) + total(apply("le", constant(e), value) for e in edges)
        return cell


def cell_among(tilts: Sequence[Tilt], held: dict[Expr, float] | None = None) -> Expr:
    """The cell in a run's own tilt, with the cells of all the tilts numbered consecutively."""
    cell, first = ZERO, 0
    for k, tilt in enumerate(tilts):
        own = tilt.cell(held) + first
        cell = apply("if", apply("eq", symbol(ROUTE), k), own, cell) if k else own
        first += tilt.cells
    return cell


def factors_of(tilts: Sequence[Tilt], reactions: Sequence[str]) -> Floats:
    """A row for each cell that `cell_among` may give: both of its `tables`, and what is slow."""
    rows = [np.hstack([*t.tables(reactions), np.full((t.cells, 1), t.slow)]) for t in tilts]
    return np.vstack([np.zeros((0, 2 * len(reactions) + 1)), *rows])


def tilt_to_json(tilt: Tilt, rows: Mapping[Expr, int]) -> dict[str, Any]:
    return {
        "progress": rows[tilt.progress],
        "direction": dict(tilt.direction),
        "edges": tilt.edges,
        "waves": tilt.waves,
        "slow": tilt.slow,
        "factors": {name: factor._asdict() for name, factor in tilt.factors.items()},
    }


def tilt_from_json(fields: Any, progress: Expr) -> Tilt:
    """Raises ValueError unless the fields follow the schema."""

    def items(values: Any, what: str, lengths: range) -> list[Any]:
        if len(checked(values, list, what)) not in lengths:
            raise impossible(values, what)
        return list(values)

    def numbers(values: Any, what: str, lengths: range, most: float) -> tuple[float, ...]:
        if not all(
            abs(checked(v, int | float, what)) <= most for v in items(values, what, lengths)
        ):
            raise impossible(values, what)
        return tuple(map(float, values))

    def rate(holder: Any, key: str) -> float:
        if not 0 <= (value := member(holder, key, int | float)) <= 1e300:
            raise impossible(value, f"'{key}'")
        return float(value)

    def factor(one: Any) -> Factor:
        limits = [member(one, key, int | float) for key in ("least", "most")]
        each = range(len(waves), len(waves) + 1)
        coefficients = numbers(member(one, "coefficients", list), "coefficients", each, 1e100)
        least, most = numbers(limits, "limits", range(3), _LARGEST_LOG)
        return Factor(coefficients, least, most, rate(one, "lift"), rate(one, "extra"))

    axes = range(3, 4)
    waves = tuple(
        tuple(integer(count, "a wave", 0, _MOST_EDGES) for count in items(wave, "a wave", axes))
        for wave in items(member(fields, "waves", list), "waves", range(1, _MOST_WAVES))
    )
    direction = member(fields, "direction", dict)
    return Tilt(
        progress,
        {name: integer(w, "a direction", -(2**31), 2**31) for name, w in direction.items()},
        tuple(
            numbers(edges, "edges", range(_MOST_EDGES + 1), 1e300)
            for edges in items(member(fields, "edges", list), "edges", axes)
        ),
        waves,
        {name: factor(one) for name, one in member(fields, "factors", dict).items()},
        rate(fields, "slow"),
    )
