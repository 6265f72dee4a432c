"""Flags that more than one command takes."""

import inspect
import re
from enum import StrEnum
from typing import Annotated, Any, cast, get_args

from typer import Argument, Option

from allsteps.api.analysis import OPTIONS, analyze
from allsteps.api.arguments import F


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


ModelSource = Annotated[
    str, Argument(help="An SBML, .omex, Antimony or BioNetGen .net file, or a bundled example.")
]
EndTime = Annotated[float, Option(metavar="T", help="The time that each run ends at.")]
StopWhen = Annotated[
    str | None,
    Option(metavar="CONDITION", help="Once this holds, such as 'X >= 50', a run stays as it is."),
]
MaxSteps = Annotated[
    float,
    Option(metavar="N", help="Stop if a run takes more steps. Default: 1e8.", show_default=False),
]
Points = Annotated[
    int | None, Option(metavar="N", help="So many evenly spaced times, from 0 to the end.")
]
Times = Annotated[list[str] | None, Option(metavar="T1,T2,...", help="These times instead.")]
Of = Annotated[
    list[str] | None,
    Option(
        metavar="EXPR", help="An observable, such as S1, 'U*V' or 'I == 0'. Default: each species."
    ),
]
OutputFormat = Annotated[
    Format | None, Option("--format", help="Default: table.", show_default=False)
]
Workers = Annotated[int | None, Option(metavar="N", help="How many cores to use. Default: all.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask cluster, with a shared file system."),
]
ModelValues = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="NAME=VALUE", help="Give a parameter or an initial count another value."
    ),
]
Scans = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=VALUES",
        help="Do so for each value of a parameter or an initial count: k=1,2,5, or 11 values as "
        "k=0:10:11, or 7 in even ratios as k=0.1:100:7:log. Several give a grid.",
    ),
]
Inputs = Annotated[
    list[str] | None,
    Option(metavar="NAME=FILE", help="Make a parameter follow a table of times and values."),
]
Units = Annotated[
    str,
    Option(metavar="HOW", help="Read the model's amounts as counts or moles, or decide (auto)."),
]
SystemSize = Annotated[
    float | None, Option(metavar="N", help="Rescale to N molecules for each unit of amount.")
]
OutputArchive = Annotated[
    str,
    Option(
        "--output",
        "-o",
        metavar="ARCHIVE",
        help="A name ending in .h5 gives one file; any other, a folder.",
    ),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what the output holds.")]

_SHORT = {"collector": ["-c"], "method": ["-m"]}
_METAVARS = {"of": "EXPR", "burn_in": "T", "times": "T1,T2,...", "set": "NAME=VALUE"}


def with_analysis_flags(command: F) -> F:
    """In place of its `**options`, a flag for each option of `allsteps.analyze` that it lacks."""
    signature = inspect.signature(command)
    own = {n: p for n, p in signature.parameters.items() if p.kind != p.VAR_KEYWORD}
    more = [_flag(p) for name, p in OPTIONS.items() if name not in (*own, "block_size")]
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own.values()]
    place = list(own).index("format")
    parameters[place:place] = more
    cast(Any, command).__signature__ = signature.replace(parameters=parameters)
    return command


def _flag(option: inspect.Parameter) -> inspect.Parameter:
    """Its help is the option's line in the docstring, up to what concerns only Python."""
    name, kinds = option.name, {option.annotation, *get_args(option.annotation)}
    line = re.search(
        rf"^ +{name}: (.*?)(?: In Python|\n +\w+: |\n\n)", analyze.__doc__ or "", re.M | re.S
    )
    several = option.default is None and str in kinds
    kind: Any = list[str] if several else next((k for k in (bool, int, float) if k in kinds), str)
    metavar = _METAVARS.get(name, {int: "N", float: "X", str: "NAME"}.get(kind, "LIST"))
    names = ["--" + name.replace("_", "-"), *_SHORT.get(name, ())]
    flag = Option(
        *names, metavar=None if kind is bool else metavar, help=line and " ".join(line[1].split())
    )
    return option.replace(annotation=Annotated[kind | None, flag])
