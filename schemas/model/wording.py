"""What a model says of its observables, for the labels of figures and of datasets."""

from collections.abc import Iterable
from typing import Any

from schemas.expressions.trees import walk
from schemas.model.resolved import ResolvedModel
from schemas.model.time_unit import time_unit

COUNT = "molecules"


def wording_of(model: ResolvedModel, observables: Iterable[object]) -> dict[str, Any]:
    """The observables' display names, those of them that count molecules, and the unit of time."""
    texts = dict.fromkeys(map(str, observables))
    # The name of a pair or of a joint distribution lists its members.
    wanted = dict.fromkeys(name.strip() for text in texts for name in text.split(","))
    labels = {s.name: s.label for s in model.species} | {q.name: q.label for q in model.quantities}
    # A species, or a sum of them. One that only counts a reaction's firings is no molecule.
    counts = {name for name in model.species_names if not name.endswith(".firings")}
    counts |= {
        q.name
        for q in model.quantities
        if q.name in wanted and all(e.op == "add" or e.name in counts for e in walk([q.formula]))
    }
    return {
        "labels": {name: labels[name] for name in wanted if labels.get(name, "") not in ("", name)},
        "counts": [t for t in wanted if all(term.strip() in counts for term in t.split("+"))],
        "time_unit": time_unit(model.source),
    }
