"""`allsteps info`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from allsteps.cli import flags
from schemas.errors import counted


class Format(StrEnum):
    table = "table"
    json = "json"


def info(
    target: Annotated[
        str, Argument(metavar="MODEL|ARCHIVE", help="A model, an example's name or an archive.")
    ],
    format: Annotated[Format, Option(help="How to print it.")] = Format.table,
    set: flags.ModelValues = None,
    units: flags.Units = "auto",
    system_size: flags.SystemSize = None,
) -> None:
    """Show a model as it will be simulated, or what an archive holds.

    \b
    Examples:
      allsteps info dimerization
      allsteps info d.h5 --format json
    """
    from allsteps import load_model, open_archive
    from allsteps.output import describe_model

    if _is_archive(target):
        archive = open_archive(target)
        summary, text = archive.info(), f"{_archive_text(archive.info())}\n\n{archive.model}"
    else:
        model = load_model(target, set=set, units=units, system_size=system_size)
        summary, text = describe_model.summary(model._resolved), str(model)
    print(json.dumps(summary, indent=2) if format == Format.json else text)


def _is_archive(target: str) -> bool:
    try:
        with Path(target).open("rb") as file:
            return file.read(4) == b"\x89HDF" or target.lower().endswith(".h5")
    except OSError:
        return target.lower().endswith(".h5") or (len(target) < 256 and Path(target).is_dir())


def _archive_text(facts: dict[str, Any]) -> str:
    unfinished = "" if facts["complete"] else f" of {facts['requested_runs']:,} (unfinished)"
    files = counted(facts["shards"], "file")
    lines = {
        "Runs": f"{facts['runs']:,}{unfinished}, to time {facts['t_end']:g}",
        "Steps": f"{facts['steps']:,}",
        "Seed": facts["seed"],
        "Method": facts["method"],
        "Layout": f"{facts['layout']}, {facts['bytes'] / 1e6:,.1f} MB in {files}",
        "Format": f"version {facts['format_version']}, by allsteps {facts['software']['allsteps']}",
        "Stopped": facts["failure"],
    }
    return "\n".join(f"{name + ':':9}{value}" for name, value in lines.items() if value is not None)
