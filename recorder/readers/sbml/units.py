"""The units of substance that an SBML model declares."""

import math
from collections import Counter
from typing import Any

import libsbml

from recorder.readers.resolve.units import Unit

# Kind: (base kind, its power, factor). Volumes occur in units like VCell's uM um^3.
_BASES = {
    "litre": ("metre", 3, 1e-3),
    "liter": ("metre", 3, 1e-3),
    "meter": ("metre", 1, 1.0),
    "avogadro": ("mole", 1, 1.0),
    "item": ("item", 0, 1.0),
    "dimensionless": ("item", 0, 1.0),
}


def substance_unit(model: Any, declared: str = "") -> Unit:
    """The unit named `declared`, or else the model's default."""
    name = declared or (model.getSubstanceUnits() if model.getLevel() > 2 else "substance")
    definition = model.getUnitDefinition(name) if name else None
    if definition is not None and definition.getNumUnits():
        return _reduce([_part(unit) for unit in definition.getListOfUnits()], name)
    if name == "substance" and model.getLevel() < 3:
        name = "mole"
    if libsbml.UnitKind_forName(name) == libsbml.UNIT_KIND_INVALID:
        return Unit("undeclared")
    return _reduce([(name, 1.0, 1.0)], name)


def _part(unit: Any) -> tuple[str, float, float]:
    """Kind, factor and exponent. Attributes that are missing take their Level 2 defaults."""
    multiplier, exponent = unit.getMultiplier(), unit.getExponentAsDouble()
    scale = unit.getScale() if abs(unit.getScale()) < 100 else 0
    factor = (multiplier if multiplier > 0 else 1.0) * 10.0**scale
    return (
        libsbml.UnitKind_toString(unit.getKind()),
        factor,
        1 if math.isnan(exponent) else exponent,
    )


def _reduce(parts: list[tuple[str, float, float]], name: str) -> Unit:
    powers: Counter[str] = Counter()
    decades = 0.0
    for kind, size, exponent in parts:
        base, power, factor = _BASES.get(kind, (kind, 1, 1.0))
        if exponent % 1 or abs(exponent) > 9:
            return Unit("other", name=name)
        powers[base] += power * int(exponent)
        decades += math.log10(size * factor) * exponent
    dimensions = {base: power for base, power in powers.items() if power}
    if dimensions not in ({}, {"mole": 1}) or not abs(decades) < 100:
        return Unit("other", name=name)
    return Unit("mole" if dimensions else "item", float(f"{10**decades:.12g}"), name)
