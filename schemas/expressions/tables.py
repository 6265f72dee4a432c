"""Functions that are given by rows: linear between them, and constant outside.

Where two rows share an x the function jumps, and from there on has the later one's value.
"""

import hashlib
import math
import threading
import weakref
from typing import Any

import numpy as np

from schemas.arrays import Floats
from schemas.errors import AllstepsError

# The key and the address of each table in this process; -1 marks a free row, and 0 the end. A
# program holds only keys, so it stays small and can be sent to a process that has the same tables.
DIRECTORY = np.zeros((4096, 2))
_registering = threading.Lock()


class LookupTable:
    def __init__(self, name: str, x: Floats, y: Floats) -> None:
        """Raises ValueError unless the rows are finite and in order."""
        x, y = np.array(x, np.float64) + 0.0, np.array(y, np.float64) + 0.0
        if not (x.ndim == 1 and x.size > 0 and x.shape == y.shape and np.isfinite([x, y]).all()):
            raise ValueError("a table needs as many values as times, all finite")
        if (x[1:] < x[:-1]).any():
            raise ValueError("the times of a table go back")
        # Of three rows at one time, the middle one is never the function's value.
        kept = np.ones(len(x), bool)
        kept[1:-1] = x[:-2] < x[2:]
        self.name, self.x, self.y = name, x[kept], y[kept]
        self.digest = hashlib.sha256(np.array([self.x, self.y], "<f8").tobytes()).hexdigest()
        self.key = float(int(self.digest[:13], 16) + 1)
        self._register()

    def __reduce__(self) -> tuple[Any, ...]:
        return LookupTable, (self.name, self.x, self.y)

    def to_json(self) -> dict[str, object]:
        return {"name": self.name, "x": self.x.tolist(), "y": self.y.tolist()}

    def at(self, x: float) -> float:
        i = int(self.x.searchsorted(x, side="right"))
        if x != x or i in (0, len(self.x)):
            return x if x != x else float(self.y[-1 if i else 0])
        share = (x - self.x[i - 1]) / (self.x[i] - self.x[i - 1])
        return float(self.y[i - 1] + (self.y[i] - self.y[i - 1]) * share)

    def look_up(self, op: str, a: float, b: float = math.nan) -> float:
        """The value of one of `trees.LOOKUPS`."""
        first, stop = self.x.searchsorted([a, b], side="right")
        if op == "next_row":
            return float(self.x[first]) if first < len(self.x) else math.inf
        if op == "table":
            return self.at(a)
        taken = np.array([self.at(a), self.at(b), *self.y[first:stop]])
        return float(taken.min() if op == "table_min" else taken.max())

    def _register(self) -> None:
        """Kernels read the number of rows, their x, and a tree each of the least and the most y."""
        trees = [_tree(self.y, extreme) for extreme in (np.minimum, np.maximum)]
        packed = np.concatenate([[len(self.x)], self.x, *trees])
        with _registering:
            if not len(free := np.flatnonzero(DIRECTORY[:-1, 0] <= 0)):
                raise AllstepsError(f"Over {len(DIRECTORY) - 1:,} tables are in use. Use fewer.")
            DIRECTORY[free[0], 1] = packed.ctypes.data
            DIRECTORY[free[0], 0] = self.key
        weakref.finalize(self, _unregister, int(free[0]), packed)


def _unregister(row: int, packed: Floats) -> None:
    """Its argument keeps the packed rows alive until now."""
    DIRECTORY[row, 0] = -1


def _tree(leaves: Floats, extreme: np.ufunc) -> Floats:
    """Node k holds the extreme of nodes 2k and 2k + 1, and the second half are the leaves."""
    tree, stop = np.tile(leaves, 2), len(leaves)
    while stop > 1:
        first = (stop + 1) // 2
        tree[first:stop] = extreme(
            tree[2 * first : 2 * stop : 2], tree[2 * first + 1 : 2 * stop : 2]
        )
        stop = first
    return tree
