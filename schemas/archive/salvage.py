"""Find the runs of a damaged archive that are whole and pass every check."""

from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from schemas.archive.catalog import Catalog, locate, recording_of
from schemas.archive.consistency import check_runs
from schemas.archive.filesystem import files_in, is_folder, unreadable
from schemas.archive.manifest import SHARDS, Manifest
from schemas.archive.shard import NotAnArchiveError, Shard, ShardDamageError
from schemas.arrays import Ints
from schemas.errors import DamageError

_STEPS_AT_ONCE = 1 << 19


def salvage(path: Path) -> Catalog:
    """The intact runs, under their own numbers, among those that analysis would have used.

    Only damage leaves a run out. What the system will not read stops the salvage.
    """
    try:
        catalog = _readable_part(locate(path))
    except OSError as error:
        raise unreadable(path, error) from error
    table = catalog.table
    # A shard may be there twice, under two names.
    again = np.append(False, (np.diff(table.run) == 0) & (np.diff(table.step) == 0))
    catalog = catalog.select(np.flatnonzero(~again))
    if catalog.manifest and catalog.manifest.failure:
        catalog.manifest.settled = catalog.requested
    whole = np.setdiff1d(catalog.finished, catalog.table.run[~catalog.follows])
    catalog = _only(catalog, whole[whole < catalog.settled])
    catalog = _only(catalog, _intact(catalog))
    if not catalog.steps:
        raise DamageError(f"{path} has no intact run. Restore it from a copy, or record it again.")
    return catalog


def _only(catalog: Catalog, runs: Ints) -> Catalog:
    return catalog.select(np.flatnonzero(np.isin(catalog.table.run, runs)))


def _readable_part(path: Path) -> Catalog:
    manifest, files = None, [path]
    if is_folder(path):
        with suppress(DamageError):
            manifest = Manifest.read(path)
        files = [path / name for name in manifest.shards] if manifest else files_in(path, SHARDS)
    shards = []
    for file in files:
        with suppress(DamageError, NotAnArchiveError, FileNotFoundError):
            shards.append(Shard(file, any_length=True))
    recordings = Counter(map(recording_of, shards))
    shards = [shard for shard in shards if recording_of(shard) == recordings.most_common(1)[0][0]]
    for k in range(len(shards)):
        # The model is read from the first shard, and any copy of it will do.
        with suppress(ShardDamageError):
            return Catalog(path, shards[k:] + shards[:k], manifest)
    raise DamageError(
        f"{path} is no archive, or has lost the header that describes its steps, so nothing can "
        "be salvaged. Restore it from a copy, or record it again."
    )


def _intact(catalog: Catalog) -> Ints:
    runs = catalog.finished
    begins = catalog.bounds[:-1][catalog.table.step == 0]
    waiting = np.split(runs, np.flatnonzero(np.diff(begins // _STEPS_AT_ONCE)) + 1)
    intact = [runs[:0]]
    while waiting:
        if not len(group := waiting.pop()):
            continue
        try:
            sum(check_runs(_only(catalog.runs(group[0], group[-1] + 1), group)))
            intact.append(group)
        except ShardDamageError as error:
            if len(rest := np.setdiff1d(group, error.runs)) < len(group):
                # In halves, so that widespread damage does not have the same runs read over again.
                waiting += np.array_split(rest, 2)
    return np.concatenate(intact)
