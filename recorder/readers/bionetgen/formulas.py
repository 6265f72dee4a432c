"""The expressions of BioNetGen."""

import math
import re
from collections.abc import Callable, Collection
from pathlib import Path

from recorder.readers.bionetgen.tables import TFUN, read_tfun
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


def parse_formula(
    text: str, names: Collection[str], owner: str = "tfun", model: Path | None = None
) -> Expr:
    """Functions and groups may be written with or without an empty pair of parentheses.

    A table takes the name of the formula's `owner`, and is looked for beside the file `model`.
    """
    tables: dict[str, Expr] = {}

    def named_table(call: re.Match[str]) -> str:
        tables[name := f"tfun.{len(tables)}"] = read_tfun(call, owner, lookup, model)
        return name

    def lookup(name: str) -> Expr:
        if name in tables:
            return tables[name]
        if name in names:
            return symbol(name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise unknown_name("name", name, names)

    def call(function: str, arguments: list[str]) -> Expr | None:
        return None if arguments else lookup(function)

    text = TFUN.sub(named_table, text)
    if found := _UNSUPPORTED.search(text):
        raise AllstepsError(
            f"{found[1]}() is not supported in this form. Write it out, or give a table as "
            "tfun([0,1,2],[0,10,4],time) or tfun('FILE',time)."
        )
    return infix.parse(text.replace("~=", "!="), lookup, call, _FUNCTIONS)
