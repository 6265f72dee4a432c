"""Runs that were continued to a later end time. Shards never change, so steps get replaced."""

import numpy as np

from schemas.archive.format import CONTINUES, Segments
from schemas.arrays import Floats, Ints


def without_replaced(table: Segments, t_end: Floats) -> tuple[Segments, Ints]:
    """The segments cut to the steps that count, and the rows that keep any.

    `t_end` is that of each one's shard. A run's steps for a later end time replace those for any
    earlier one, from the first of them on.
    """
    table = Segments._make(column.copy() for column in table)
    runs, run = np.unique(table.run, return_inverse=True)
    # For each run, the step at which later ones take over, and its time.
    step, time = np.full(len(runs), np.iinfo(np.int64).max), np.full(len(runs), np.inf)
    for end in np.unique(t_end)[::-1]:
        own = np.flatnonzero(t_end == end)
        left = np.maximum(step[run[own]] - table.step[own], 0)
        is_cut = left < (table.stop - table.start)[own]
        cut = own[is_cut]
        table.stop[cut], table.end_time[cut] = table.start[cut] + left[is_cut], time[run[cut]]
        table.ending[cut], table.uniform[cut] = CONTINUES, np.nan
        np.minimum.at(step, run[own], table.step[own])
        first = own[(table.step[own] == step[run[own]]) & (left > 0)]
        time[run[first]] = table.time[first]
    return table, np.flatnonzero(table.stop > table.start)
