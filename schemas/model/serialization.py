"""The JSON form of a model, as `model.schema.json` specifies it."""

import json
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from schemas.bulk import in_bulk
from schemas.expressions.trees import Expr, from_table, json_number, to_table
from schemas.model.resolved import (
    Event,
    Note,
    Parameter,
    Quantity,
    Reaction,
    ResolvedModel,
    Species,
)


# One recording writes and opens its model several times, and a large one takes a second each time.
@lru_cache(maxsize=1)
@in_bulk()
def model_to_json(model: ResolvedModel) -> bytes:
    table, index = to_table(
        [
            *model.formulas.values(),
            *(r.law for r in model.reactions),
            *(e for event in model.events for e in event.expressions),
            *(q.formula for q in model.quantities),
        ]
    )

    def row(expr: Expr | None) -> int | None:
        return None if expr is None else index[expr]

    document = {
        "name": model.name,
        "expressions": table,
        "species": [
            {"name": s.name, "initial": s.initial, "formula": row(s.formula), "label": s.label}
            for s in model.species
        ],
        "parameters": [
            {"name": p.name, "value": json_number(p.value), "formula": row(p.formula)}
            for p in model.parameters
        ],
        "reactions": [
            {
                "name": r.name,
                "reactants": dict(r.reactants),
                "products": dict(r.products),
                "law": row(r.law),
            }
            for r in model.reactions
        ],
        "events": [
            {
                "name": e.name,
                "trigger": row(e.trigger),
                "assignments": {name: row(value) for name, value in e.assignments.items()},
                "delay": row(e.delay),
                "priority": row(e.priority),
                "initial_value": e.initial_value,
                "persistent": e.persistent,
                "values_from_trigger_time": e.values_from_trigger_time,
            }
            for e in model.events
        ],
        "quantities": [
            {"name": q.name, "formula": row(q.formula), "reported": q.reported, "label": q.label}
            for q in model.quantities
        ],
        "notes": [{"text": n.text, "warning": n.warning} for n in model.notes],
    }
    if model.structural:
        document["structural"] = list(model.structural)
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()


@lru_cache(maxsize=1)
@in_bulk()
def model_from_json(text: bytes, source: str = "") -> ResolvedModel:
    document = json.loads(text)
    nodes = from_table(document["expressions"])

    def optional(row: int | None) -> Expr | None:
        return None if row is None else nodes[row]

    def event(e: dict[str, Any]) -> Event:
        return Event(
            e["name"],
            nodes[e["trigger"]],
            {name: nodes[row] for name, row in e["assignments"].items()},
            optional(e["delay"]),
            optional(e["priority"]),
            e["initial_value"],
            e["persistent"],
            e["values_from_trigger_time"],
        )

    return ResolvedModel(
        name=document["name"],
        species=tuple(
            Species(s["name"], s["initial"], optional(s["formula"]), s["label"])
            for s in document["species"]
        ),
        parameters=tuple(
            Parameter(p["name"], float(p["value"]), optional(p["formula"]))
            for p in document["parameters"]
        ),
        reactions=tuple(
            Reaction(r["name"], r["reactants"], r["products"], nodes[r["law"]])
            for r in document["reactions"]
        ),
        events=tuple(map(event, document["events"])),
        quantities=tuple(
            Quantity(q["name"], nodes[q["formula"]], q["reported"], q["label"])
            for q in document["quantities"]
        ),
        notes=tuple(Note(n["text"], n["warning"]) for n in document["notes"]),
        source=source,
        structural=tuple(document.get("structural", ())),
    )


def model_differences(old: ResolvedModel, new: ResolvedModel) -> Iterator[str]:
    """In words, whatever would make the two models' runs or observables differ."""
    kinds = {
        "species": (old.species_names, new.species_names),
        "reactions": (old.reaction_names, new.reaction_names),
        "parameters": ({p.name for p in old.parameters}, {p.name for p in new.parameters}),
    }
    if unlike := [kind for kind, (before, after) in kinds.items() if before != after]:
        yield f"the model ({old.name} and {new.name} have different {' and '.join(unlike)})"
        return
    for name, value in old.initial_values.items():
        if json_number(value) != json_number(other := new.initial_values[name]):
            yield f"{name} ({value:.15g}, not {other:.15g})"
    for before, after in zip(old.reactions, new.reactions, strict=True):
        if before != after:
            yield f"the model's reaction {before.name}"
    if old.events != new.events:
        yield "the model's events"
    if {q.name: q.formula for q in old.quantities} != {q.name: q.formula for q in new.quantities}:
        yield "the model's named quantities"
