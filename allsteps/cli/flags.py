"""Flags that more than one command takes."""

from enum import StrEnum
from typing import Annotated

from typer import Option


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


Collectors = Annotated[
    list[str] | None,
    Option(
        "--collector",
        "-c",
        metavar="NAME",
        help="What to estimate: steady (the default), course, distribution, passage, "
        "autocorrelation, or file.py:Name.",
    ),
]
Of = Annotated[
    list[str] | None,
    Option(
        metavar="EXPR", help="An observable, such as S1, 'U*V' or 'I == 0'. Default: each species."
    ),
]
Stat = Annotated[list[str] | None, Option(metavar="LIST", help="Any of mean, var, sd, fano.")]
BurnIn = Annotated[
    float | None,
    Option(metavar="T", help="Leave out the time before T. Default: chosen from the runs."),
]
Times = Annotated[
    list[str] | None, Option(metavar="T1,T2,...", help="The times, or the lags, to report.")
]
Points = Annotated[
    int | None, Option(metavar="N", help="N evenly spaced times instead. Default: 51.")
]
Depth = Annotated[
    int | None, Option(metavar="K", help="How many steps lookahead takes. Default: 2.")
]
Wrt = Annotated[
    list[str] | None, Option(metavar="NAME", help="Also give the derivatives in this parameter.")
]
Joint = Annotated[bool, Option("--joint", help="One distribution over all the --of together.")]
Normalize = Annotated[
    str, Option(metavar="HOW", help="pooled, or per-run for the paper's slightly biased form.")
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
