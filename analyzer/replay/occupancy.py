"""Runs come back to the same states, so work on each distinct state only once."""

import math
from typing import NamedTuple

import numpy as np

from analyzer.replay.time_bins import Overlaps, Weights
from schemas.arrays import Array, Floats, Ints
from schemas.kernels.jit import inlined, kernel

_MIX = np.uint64(0x9E3779B97F4A7C15)


class Numbered(NamedTuple):
    states: Floats  # the distinct columns, in order of first appearance
    number: Ints  # which of them each column is


class Occupancy(NamedTuple):
    """The total weight of each state in each overlap that visits it."""

    overlap: Ints
    state: Ints
    weight: Floats


@kernel
def _number_by_hash(bits: Array, hashes: Array, table: Array, number: Ints, first: Ints) -> int:
    for row in bits:
        for i in range(len(hashes)):
            mixed = (hashes[i] ^ row[i] ^ row[i] >> np.uint64(32)) * _MIX
            hashes[i] = mixed ^ mixed >> np.uint64(29)
    mask, count = len(table) - 1, 0
    for i in range(len(hashes)):
        place = np.int64(hashes[i] * _MIX >> np.uint64(32)) & mask
        while table[place] and not _same(bits, hashes, i, first[table[place] - 1]):
            place = (place + 1) & mask
        if not table[place]:
            first[count] = i
            count += 1
            table[place] = count
        number[i] = table[place] - 1
    return count


@inlined
def _same(bits: Array, hashes: Array, i: int, j: int) -> bool:
    same = bool(hashes[i] == hashes[j])
    for s in range(len(bits) if same else 0):
        same &= bits[s, i] == bits[s, j]
    return same


@kernel
def _number_in_box(
    states: Floats, low: Floats, sides: Floats, table: Array, number: Ints, first: Ints
) -> int:
    """The same for whole numbers in a small box, which index the table directly. Else -1."""
    fractions = 0
    for s in range(len(states)):
        row, least, side = states[s], low[s], int(sides[s])
        for i in range(len(number)):
            number[i] = number[i] * side + int(row[i] - least)
            fractions += row[i] != np.floor(row[i])
    count = 0
    for i in range(0 if fractions else len(number)):
        place = np.uint64(number[i])
        if not table[place]:
            first[count] = i
            count += 1
            table[place] = count
        number[i] = table[place] - 1
    return -1 if fractions else count


def in_small_box(states: Floats) -> Numbered | None:
    """Number the columns, if they are counts within so narrow a range that many must be equal."""
    count = states.shape[1]
    if not count:
        return None
    # A glance at some of the columns settles most cases that fail.
    for looked_at in (states[:, :: 1 + count // 256], states):
        low = looked_at.min(axis=1)
        with np.errstate(all="ignore"):
            sides = looked_at.max(axis=1) - low + 1
            if not (volume := sides.prod()) <= count:
                return None
    table, number, first = (
        np.zeros(math.ceil(volume), np.int32),
        np.zeros(count, int),
        np.empty(count, int),
    )
    found = _number_in_box(np.ascontiguousarray(states), low, sides, table, number, first)
    return None if found < 0 else Numbered(states.take(first[:found], axis=1), number)


def by_hash(states: Floats) -> Numbered:
    states, count = np.ascontiguousarray(states + 0.0), states.shape[1]
    table = np.zeros(2 << count.bit_length(), np.int32)
    number, first = np.empty((2, count), np.int64)
    found = _number_by_hash(
        states.view(np.uint64), np.zeros(count, np.uint64), table, number, first
    )
    return Numbered(states.take(first[:found], axis=1), number)


def distinct(states: Floats) -> Numbered:
    return in_small_box(states) or by_hash(states)


def add_up(keys: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The distinct columns whose total weight is not zero, and those totals."""
    keys, which = distinct(keys)
    totals = np.bincount(which, weight, keys.shape[1]).astype(float)
    return keys[:, totals != 0], totals[totals != 0]


@kernel
def _occupy(number: Ints, cut: Overlaps, weights: Weights, entry: Ints, out: Occupancy) -> int:
    """`entry` holds each state's latest place in the output."""
    count = 0
    for p in range(len(cut.first)):
        begun, first, last = count, cut.first[p], cut.last[p]
        states, own = number[first : last + 1], weights.row[first:]
        for i in range(len(states)):
            state = np.uint64(states[i])
            if entry[state] < begun:
                out.overlap[count], out.state[count], out.weight[count] = p, state, 0
                entry[state] = count
                count += 1
            inner = 0 < i < last - first
            weight = own[i] if inner else weights.last[p] if i else weights.first[p]
            out.weight[np.uint64(entry[state])] += weight
    return count


def occupancy(numbered: Numbered, cut: Overlaps, weights: Weights) -> Occupancy:
    room = len(numbered.number) + len(cut.first)
    out = Occupancy(np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room))
    count = _occupy(numbered.number, cut, weights, np.full(numbered.states.shape[1], -1), out)
    return Occupancy._make(column[:count] for column in out)
