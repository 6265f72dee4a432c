"""The species and parameters of a model, from the formulas for their initial values."""

import math
from collections.abc import Mapping
from dataclasses import replace

from schemas.errors import AllstepsError
from schemas.expressions.trees import Expr
from schemas.model.resolved import MAX_COUNT, Parameter, ResolvedModel, Species


def start(
    model: ResolvedModel,
    labels: Mapping[str, str],
    formulas: Mapping[str, Expr],
    values: Mapping[str, float],
) -> ResolvedModel:
    """The names in `labels` become the model's species, and the other `formulas` its parameters."""
    species = tuple(_species(name, formulas[name], label) for name, label in labels.items())
    parameters = tuple(
        Parameter(name, formula.value, None if formula.op == "number" else formula)
        for name, formula in formulas.items()
        if name not in labels
    )
    model = replace(model, species=species, parameters=parameters).with_values(values)
    for parameter in model.parameters:
        if math.isnan(parameter.value):
            raise AllstepsError(
                f"The value of '{parameter.name}' works out as NaN, not a number. "
                f"Correct its formula, or use `set='{parameter.name}=VALUE'`."
            )
    return model


def _species(name: str, formula: Expr, label: str) -> Species:
    """A number that is no count stays a formula, for `with_values` to round or to refuse."""
    if formula.op == "number" and formula.value.is_integer() and 0 <= formula.value <= MAX_COUNT:
        return Species(name, int(formula.value), None, label)
    return Species(name, 0, formula, label)
