"""`allsteps info`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Option

from allsteps.cli import flags
from allsteps.cli.spelling import as_flags
from schemas.errors import counted, listing, log

_MOST_VALUES = 8


class InfoFormat(StrEnum):
    table = "table"
    json = "json"


def info(
    target: Annotated[
        str, Argument(metavar="MODEL|ARCHIVE", help="A model, an example's name or an archive.")
    ],
    format: Annotated[InfoFormat, Option(help="How to print it.")] = InfoFormat.table,
    set: flags.ModelValues = None,
    input: flags.Inputs = None,
    units: flags.Units = "auto",
    system_size: flags.SystemSize = None,
) -> None:
    """Show a model as it will be simulated, or what an archive holds.

    \b
    Examples:
      allsteps info dimerization
      allsteps info d.h5 --format json
    """
    from allsteps import Scan, load_model, open_archive
    from allsteps.output import describe_model

    if _is_archive(target):
        if set or input or units != "auto" or system_size is not None:
            log.warning("--set, --input, --units and --system-size have no effect on an archive.")
        archive = open_archive(target)
        if isinstance(archive, Scan):
            facts = archive.info()
            summary = facts | {"points": list(map(_respelled, facts["points"]))}
            text = _scan_text(summary)
            if begun := [i for i, point in enumerate(facts["points"]) if point["runs"]]:
                model = describe_model.respelled(archive[begun[0]].model._resolved, as_flags)
                point = facts["points"][begun[0]]["archive"]
                text += f"\n\nThe model in {point}:\n{describe_model.text(model)}"
        else:
            summary = _respelled(archive.info())
            model = describe_model.respelled(archive.model._resolved, as_flags)
            text = f"{_archive_text(summary)}\n\n{describe_model.text(model)}"
    else:
        loaded = load_model(
            target, set=set, input=input, units=cast(Any, units), system_size=system_size
        )
        model = describe_model.respelled(loaded._resolved, as_flags)
        summary, text = describe_model.summary(model), describe_model.text(model)
    print(json.dumps(summary, indent=2) if format == InfoFormat.json else text)


def _is_archive(target: str) -> bool:
    try:
        with Path(target).open("rb") as file:
            return file.read(4) == b"\x89HDF" or target.lower().endswith(".h5")
    except OSError:
        return target.lower().endswith(".h5") or (len(target) < 256 and Path(target).is_dir())


def _respelled(facts: dict[str, Any]) -> dict[str, Any]:
    return facts | {"failure": facts["failure"] and as_flags(facts["failure"])}


def _scan_text(facts: dict[str, Any]) -> str:
    from allsteps.output.rounding import plain

    points, axes = facts["points"], []
    for name in facts["scan"]:
        values = list(map(plain, sorted({point["values"][name] for point in points})))
        many = f"{len(values):,} values from {values[0]} to {values[-1]}"
        axes.append(f"{plain(name)} = {listing(values) if len(values) <= _MOST_VALUES else many}")
    runs = dict.fromkeys(f"{pick(point['runs'] for point in points):,}" for pick in (min, max))
    unfinished = sum(not point["complete"] for point in points)
    failed = next((point for point in points if point["failure"]), None)
    return _labelled(
        {
            "Scan": "; ".join(axes),
            "Points": f"{len(points):,}" + f" ({unfinished:,} unfinished)" * bool(unfinished),
            "Runs": f"{' to '.join(runs)} at each point, to time {facts['t_end']:g}",
            "Seed": facts["seed"],
            "Stopped": failed and f"{failed['archive']}: {failed['failure']}",
        }
    )


def _archive_text(facts: dict[str, Any]) -> str:
    unfinished = "" if facts["complete"] else f" of {facts['requested_runs']:,} (unfinished)"
    until = f" or until {facts['stop_when']}" if facts["stop_when"] else ""
    files = counted(facts["shards"], "file")
    lines = {
        "Runs": f"{facts['runs']:,}{unfinished}, to time {facts['t_end']:g}{until}",
        "Weights": "the rates are tilted towards that event" if facts["weighted"] else None,
        "Steps": f"{facts['steps']:,}",
        "Seed": facts["seed"],
        "Method": facts["method"],
        "Layout": f"{facts['layout']}, {facts['bytes'] / 1e6:,.1f} MB in {files}",
        "Format": f"version {facts['format_version']}, by allsteps {facts['software']['allsteps']}",
        "Stopped": facts["failure"],
    }
    return _labelled(lines)


def _labelled(lines: dict[str, Any]) -> str:
    return "\n".join(f"{name + ':':9}{value}" for name, value in lines.items() if value is not None)
