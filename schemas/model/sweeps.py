"""The parameters and initial counts by which models that stand side by side are told apart."""

from __future__ import annotations

import math
import zlib
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from schemas.arrays import Floats
from schemas.model.resolved import ResolvedModel, start_of

# Values that agree this far differ only by rounding, as in `model_differences`.
_ROUNDING = 1e-11


class _Roles(NamedTuple):
    places: Mapping[str, int]
    counts: frozenset[str]
    derived: frozenset[str]  # those that follow from others by a formula


class InitialValues(NamedTuple):
    """Small enough to keep for every point of a scan, since those share their `roles`."""

    roles: _Roles
    values: Floats

    @staticmethod
    def of(model: ResolvedModel) -> InitialValues:
        # The variable of a rate rule is set by its own name.
        named = {start_of(name): name for name in model.ruled}
        names = tuple(named.get(name, name) for name in model.initial_values)
        derived = frozenset(named.get(name, name) for name in model.formulas)
        values = np.array(list(model.initial_values.values()))
        return InitialValues(_roles(names, model.species_names, derived), values)

    def among(self, names: Iterable[str]) -> dict[str, float]:
        """Those of the names that the model has. Counts are integers."""
        places, counts, _ = self.roles
        found = {name: float(self.values[places[name]]) for name in names if name in places}
        return {name: int(value) if name in counts else value for name, value in found.items()}


@lru_cache(16)
def _roles(names: tuple[str, ...], counts: tuple[str, ...], derived: frozenset[str]) -> _Roles:
    return _Roles({name: i for i, name in enumerate(names)}, frozenset(counts), derived)


def differing(models: Sequence[InitialValues]) -> list[str]:
    """The names that have several values. One that only follows from others is left out."""
    first: dict[str, float] = {}
    varying, free = set[str](), set[str]()
    for (places, _, derived), values in models:
        free |= places.keys() - derived
        for name, value in zip(places, values.tolist(), strict=True):
            known = first.setdefault(name, value)
            if not math.isclose(known, value, rel_tol=_ROUNDING) and not math.isnan(known + value):
                varying.add(name)
    return [name for name in first if name in varying and name in free]


def fingerprint(model: ResolvedModel) -> int:
    """Equal or next to each other for models that differ only by rounding, and seldom otherwise."""
    terms = [
        (1 + zlib.crc32(name.encode()) / 2**32) * math.log(abs(value))
        for name, value in model.initial_values.items()
        if 0 < abs(value) < math.inf
    ]
    # Rounding moves a term by at most 2 * _ROUNDING, and so the sum by less than this width.
    return math.floor(math.fsum(terms) / (4 * _ROUNDING * (1 + len(terms))))


def column_for(name: str, taken: Container[str]) -> str:
    """The name itself, or else [NAME]."""
    while name in taken:
        name = f"[{name}]"
    return name
