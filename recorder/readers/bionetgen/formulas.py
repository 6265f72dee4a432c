"""The expressions of BioNetGen."""

import math
import re
from collections.abc import Callable, Collection

from schemas.errors import AllstepsError
from schemas.expressions import infix
from schemas.expressions.trees import TIME, Expr, apply, number, symbol, total
from schemas.model.names import unknown_name

_CONSTANTS = {"_pi": number(math.pi), "_e": number(math.e), "time": TIME}
_UNSUPPORTED = re.compile(r"\b(tfun|TFUN|mratio)\s*\(")


def _ambiguous_log(_: Expr) -> Expr:
    raise AllstepsError("The base of log() differs between versions. Write ln() or log10().")


_FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "rint": lambda x: apply("floor", x + 0.5),
    "sign": lambda x: apply("gt", x, 0) - apply("lt", x, 0),
    "log2": lambda x: apply("ln", x) / math.log(2),
    "log": _ambiguous_log,
    "sum": lambda *terms: total(terms),
    "avg": lambda *terms: total(terms) / len(terms),
}


def parse_formula(text: str, names: Collection[str]) -> Expr:
    """Functions and groups may be written with or without an empty pair of parentheses."""

    def lookup(name: str) -> Expr:
        if name in names:
            return symbol(name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise unknown_name("name", name, names)

    def call(function: str, arguments: list[str]) -> Expr | None:
        return None if arguments else lookup(function)

    if found := _UNSUPPORTED.search(text):
        raise AllstepsError(f"{found[1]}() is not supported. Write it out, with if() for a table.")
    return infix.parse(text.replace("~=", "!="), lookup, call, _FUNCTIONS)
