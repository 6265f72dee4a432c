"""Take time out of the triggers, so that a comparison means what it does in exact arithmetic.

A *switch* is the sign, floor, ceiling or whole part of something that is continuous in time. Its
value is held in a register, and changes only at times that are found ahead, as with the relations
of Modelica. A comparison reads the sign of the difference of its sides, which is zero at the
instant that they cross, though no float may make them equal. A switch reads the held values of
those inside it, so it never takes their jumps for crossings.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from recorder.simulators.agenda.memo import recall
from recorder.simulators.agenda.registers import (
    INSTANT,
    MARGIN,
    SINCE,
    TURN,
    UNTIL,
    Assembler,
    named,
    run,
)
from schemas.arrays import Array, Floats, Indices
from schemas.expressions.bounds import Enclosure, bounds
from schemas.expressions.trees import ONE, TIME, ZERO, Expr, apply, fold, total, walk
from schemas.kernels.linking import inlined, subkernel

# An instant reaches this far to each side, relative to the time: some hundreds of floats.
_RESOLUTION, _LEAST_REACH = 2.0**-43, 1e-290
# A crossing that rounding blurs is taken to be over within this many doublings of the instant.
_MOST_DOUBLINGS = 16
# A time of so few digits within an instant is taken for the exact one.
_DIGITS = 9
_MOST_BISECTIONS = 1_000_000

_SIGN, _FLOOR, _CEIL, _TRUNCATE = range(4)
# How its next turn is found: it compares the time itself with a value; it reads only what events
# change; or it reads counts, and is shown to hold over a box around them.
_KNOWN, _SEARCHED, _BOXED = range(3)
# A switch's registers. Those from `_HELD` on are all that a search depends on.
_NEXT, _SPAN, _MARGIN, _HELD, _OFFSET, _BOX = range(6)
_COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
# Of each operation, how many operands are truth values.
_TRUTHS = {"and": 2, "or": 2, "not": 1, "if": 1}

SWITCH = np.dtype(
    [
        (name, np.int64)
        for name in (
            *("kind", "search", "event"),
            *("first", "last"),  # its registers, `last` excluded
            # Routines: whether what it reads has left the box; a new box; bounds on its argument.
            *("outside", "enclose", "bounds"),
        )
    ]
)


class Switches:
    """Collects the switches of some triggers, those inside before those around them."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        self._held: dict[tuple[int, Expr], Expr] = {}
        self._rows: list[tuple[int, ...]] = []
        # Each node that has lost its time, with what stands for it.
        self.timeless: dict[Expr, Expr] = {}
        # Conditions on the counts, under which a switch must be looked at again.
        self.alarms: list[Expr] = []

    @property
    def table(self) -> Array:
        return np.array(self._rows, SWITCH)

    def replace(self, trigger: Expr, event: int) -> Expr:
        """The trigger as 0 or 1, in terms of switches and not of time."""

        def visit(node: Expr, operands: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
            if not operands:
                return node, node is TIME
            args, timed = map(list, zip(*operands, strict=True))
            for k in range(_TRUTHS.get(node.op, 0)):
                if timed[k]:
                    args[k], timed[k] = self._compare("ne", args[k], ZERO, event), False
            if not any(timed):
                found = node if tuple(args) == node.args else apply(node.op, *args)
            elif node.op in _COMPARISONS:
                found = self._compare(node.op, args[0], args[1], event)
            elif node.op in ("floor", "ceil"):
                found = self._hold(_FLOOR if node.op == "floor" else _CEIL, args[0], event)
            elif node.op == "rem":
                return args[0] - args[1] * self._hold(_TRUNCATE, args[0] / args[1], event), True
            else:
                return apply(node.op, *args), True
            self.timeless[node] = found
            return found, False

        return fold([apply("ne", trigger, ZERO)], visit)[0][0]

    def _compare(self, op: str, a: Expr, b: Expr, event: int) -> Expr:
        if b is TIME:
            return apply(op, ZERO, self._hold(_SIGN, b - a, event))
        return apply(op, self._hold(_SIGN, a - b, event), ZERO)

    def _hold(self, kind: int, argument: Expr, event: int) -> Expr:
        if (kind, argument) in self._held:
            return self._held[kind, argument]
        assembler = self._assembler
        reads = [node for node in walk([argument]) if node.op == "symbol"]
        first = assembler.allocate([0.0, 1.0, 0.0, math.nan, 0.0] + [math.nan] * 2 * len(reads))
        box, edges, outside = {TIME: Enclosure(named(SINCE), named(UNTIL))}, [], {}
        for k, value in enumerate(reads):
            low, high = named(first + _BOX + 2 * k), named(first + _BOX + 2 * k + 1)
            outside[value] = apply("eq", apply("le", low, value) * apply("le", value, high), ZERO)
            if value in assembler.reacting:
                box[value] = Enclosure(low, high)
                edges += [apply("max", value - named(MARGIN), ZERO), value + named(MARGIN)]
                self.alarms.append(outside[value])
            else:
                edges += [value, value]
        search = _BOXED if len(box) > 1 else _SEARCHED
        inner = set(self._held.values()).intersection(reads)
        if kind == _SIGN and search == _SEARCHED and not inner and _is_time_less_a_value(argument):
            search = _KNOWN
        routines = (
            assembler.routine([total(outside.values())]),
            assembler.routine([_offset(argument), *edges], into=first + _OFFSET),
            assembler.routine(bounds([argument], box)[0]),
        )
        self._rows.append((kind, search, event, first, first + _BOX + len(edges), *routines))
        return self._held.setdefault((kind, argument), named(first + _HELD))


def _offset(argument: Expr) -> Expr:
    """Of a linear argument, how much is added to the time, whose last digits that rounds away."""

    def visit(node: Expr, args: list[tuple[Expr, Expr] | None]) -> tuple[Expr, Expr] | None:
        """Its slope, and the size of its constant terms."""
        if node is TIME:
            return ONE, ZERO
        lines = [line for line in args if line]
        if len(lines) < len(args):
            return None
        if all(slope is ZERO for slope, _ in lines):
            return ZERO, apply("abs", node)
        (a, a_size), (b, b_size) = lines[0], lines[-1]
        match node.op:
            case "add" | "sub":
                return apply(node.op, a, b), a_size + b_size
            case "if":
                slope, size = (apply("if", node.args[0], *p) for p in zip(*lines[1:], strict=True))
                return slope, size
            case "neg":
                return -a, a_size
            case "mul" | "div" if b is ZERO:
                return apply(node.op, a, node.args[1]), apply(node.op, a_size, b_size)
            case "mul" if a is ZERO:
                return node.args[0] * b, a_size * b_size
        return None

    line = fold([argument], visit)[0]
    offset = line[1] / apply("abs", line[0]) if line else ZERO
    return apply("if", apply("lt", offset, math.inf), offset, ZERO)


def _is_time_less_a_value(argument: Expr) -> bool:
    terms: Sequence[Expr] = argument.args if argument.op == "sub" else [argument]
    return terms[0] is TIME and TIME not in walk(terms[1:])


@inlined
def _reach(switch: Any, r: Floats, time: float) -> float:
    return float(time + r[switch.first + _OFFSET]) * _RESOLUTION + _LEAST_REACH


@inlined
def _value(kind: int, argument: float) -> float:
    if kind == _SIGN:
        return 1.0 if argument > 0 else -1.0 if argument < 0 else argument * 0
    down = kind == _FLOOR or (kind == _TRUNCATE and argument > 0)
    return float(np.floor(argument) if down else np.ceil(argument))


@inlined
def _bounds(code: Indices, switch: Any, r: Floats, since: float, until: float) -> Any:
    r[SINCE], r[UNTIL] = since, until
    first = run(code, switch.bounds, r)
    return r[first], r[first + 1]


@inlined
def _value_at(code: Indices, switch: Any, r: Floats, time: float) -> float:
    low, high = _bounds(code, switch, r, time, time)
    return _value(switch.kind, low if high == high else high)


@subkernel
def _holds(code: Indices, switch: Any, r: Floats, since: float, until: float) -> bool:
    """Whether the switch surely keeps its value over this span. It may have none."""
    held, (low, high) = r[switch.first + _HELD], _bounds(code, switch, r, since, until)
    if held != held:
        return bool(low != low or high != high)
    return bool(_value(switch.kind, low) == held == _value(switch.kind, high))


@subkernel
def _search(code: Indices, switch: Any, r: Floats, start: float, limit: float) -> float:
    """When the switch may first turn after `start`, or else `limit`; NaN if that cannot be found.

    A span in which it cannot turn is skipped whole; any other is halved, down to one float.
    """
    time, span, growth = start, limit - start, 1.0
    for _ in range(_MOST_BISECTIONS):
        following = np.nextafter(time, np.inf)
        stop = max(min(time + span, limit), following)
        if _holds(code, switch, r, time, stop):
            if stop >= limit:
                return stop
            time, span, growth = stop, (stop - time) * growth, 2.0
        elif stop > following:
            span, growth = (stop - time) / 2, 1.0
        else:
            scale = 10.0 ** (_DIGITS - np.ceil(np.log10(stop)))
            short = np.floor(stop * scale + 0.5) / scale
            near = abs(short - stop) < _reach(switch, r, stop) / 2
            return float(short if near and short > start else stop)
    return math.nan


@inlined
def _leave_instant(code: Indices, switch: Any, r: Floats) -> float:
    """Give the switch the value that it has beyond the reach of rounding. Returns where that is."""
    width = reach = _reach(switch, r, r[INSTANT])
    for _ in range(_MOST_DOUBLINGS):
        beyond = r[INSTANT] + reach
        r[switch.first + _HELD] = _value_at(code, switch, r, beyond)
        if _holds(code, switch, r, beyond, beyond + width):
            return float(beyond)
        reach *= 2
    return math.nan


@inlined
def _is_crossing(code: Indices, switch: Any, r: Floats, time: float) -> bool:
    """Give the switch its value at this instant, and say whether it may turn there."""
    held, reach = switch.first + _HELD, _reach(switch, r, time)
    since, until = time - reach, time + reach
    r[held] = _value_at(code, switch, r, time)
    if _holds(code, switch, r, since, until):
        return False
    low, high = _bounds(code, switch, r, since, until)
    # At a pole, it passes no value on its way.
    if high - low < np.inf:
        r[held] = 0.0 if switch.kind == _SIGN else np.floor((low + high) / 2 + 0.5)
    return True


@subkernel
def _box(code: Indices, switch: Any, r: Floats, start: float) -> float:
    """The next turn, or the end of a box of counts and times within which there is none."""
    span, margin = r[switch.first + _SPAN], r[switch.first + _MARGIN]
    expired = r[switch.first + _NEXT] <= start + _reach(switch, r, start)
    span, margin = (2 * span, margin) if expired else (span, 2 * margin + 1)
    while True:
        r[MARGIN], limit = margin, start + max(span, 2 * _reach(switch, r, start))
        run(code, switch.enclose, r)
        if margin == 0 or _holds(code, switch, r, start, limit):
            break
        span, margin = span / 2, np.floor(margin / 2)
    r[switch.first + _SPAN], r[switch.first + _MARGIN] = limit - start, margin
    return limit if margin else _search(code, switch, r, start, limit)


@inlined
def _compare_time(code: Indices, switch: Any, r: Floats, time: float) -> float:
    """Give a switch of the time itself its value, which is exact. Returns its next turn."""
    threshold = -_bounds(code, switch, r, 0.0, 0.0)[0]
    r[switch.first + _HELD] = _value(_SIGN, time - threshold)
    if threshold == time:
        r[INSTANT] = time
        return float(np.nextafter(time, np.inf))
    return float(threshold) if threshold > time else np.inf


@inlined
def _look(code: Indices, switch: Any, memo: Floats, r: Floats, time: float, t_end: float) -> float:
    """Give any other switch its value. Returns when to look again, or NaN if that is not found."""
    start = time
    if 0 < time - r[INSTANT] <= _reach(switch, r, time):
        start = _leave_instant(code, switch, r)
    elif _is_crossing(code, switch, r, time):
        r[INSTANT] = time
        return float(np.nextafter(time, np.inf))
    if start != start:
        return start
    if switch.search == _BOXED:
        return _box(code, switch, r, start)
    row, found = recall(memo, float(switch.first), start, r[switch.first + _HELD : switch.last])
    if not found:
        limit = max(t_end + _reach(switch, r, t_end), start)
        memo[row, -1] = _search(code, switch, r, start, limit)
    return float(memo[row, -1])


@inlined
def update(code: Indices, table: Array, memo: Floats, r: Floats, time: float, t_end: float) -> int:
    """Bring the switches up to `time`, and set `TURN`. Returns an event at fault, or else -1."""
    r[TURN] = np.inf
    for i in range(len(table)):
        switch = table[i]
        turn = switch.first + _NEXT
        if r[turn] <= time + _reach(switch, r, time) or r[run(code, switch.outside, r)]:
            r[MARGIN] = 0
            run(code, switch.enclose, r)
            if switch.search == _KNOWN:
                r[turn] = _compare_time(code, switch, r, time)
            else:
                r[turn] = _look(code, switch, memo, r, time, t_end)
            if r[turn] != r[turn]:
                return int(switch.event)
        r[TURN] = min(r[TURN], r[turn])
    return -1
