"""When the runs of several archives may be taken as one sample."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from schemas.archive.catalog import Catalog
from schemas.archive.format import Origin
from schemas.arrays import Ints
from schemas.errors import AllstepsError
from schemas.model.comparison import model_differences


class DuplicateRunsError(AllstepsError):
    """The same runs were named twice."""


def differences(a: Catalog, b: Catalog) -> list[str]:
    """In words, why the two archives' runs are not draws of the same experiment."""
    return [*model_differences(a.model, b.model), *a.settings.differences(b.settings, ["t_end"])]


def origins(catalog: Catalog) -> tuple[Origin, ...]:
    settings = catalog.settings
    return settings.origins or (Origin(settings.seed or 0, 0, catalog.settled),)


def origins_of(catalog: Catalog, runs: Ints) -> list[Origin]:
    """Where these runs, in increasing order, came from."""
    whole = origins(catalog)
    starts = np.cumsum([0, *(origin.runs for origin in whole)])
    which = np.searchsorted(starts, runs, side="right") - 1
    cuts = np.flatnonzero((np.diff(runs) != 1) | (np.diff(which) != 0)) + 1
    found = []
    for a, b in pairwise([0, *cuts.tolist(), len(runs)]):
        source, first, _ = whole[which[a]]
        found.append(Origin(source, first + int(runs[a] - starts[which[a]]), b - a))
    return found


def check_distinct(catalogs: Sequence[Catalog]) -> None:
    """Refuse runs that share their random numbers, as even different methods do with one seed."""
    spans = sorted(
        (repr(origin.source), origin.first, origin.first + origin.runs, str(catalog.path))
        for catalog in catalogs
        for origin in origins(catalog)
    )
    for (source, _, stop, path), (other, first, _, other_path) in pairwise(spans):
        if source == other and first < stop:
            kind = f"of seed {source}" if source.isdigit() else "from one imported log"
            raise DuplicateRunsError(
                f"{path} and {other_path} hold duplicate runs, {kind}, which would count twice. "
                "Leave one out, or record it again with another `seed`."
            )
