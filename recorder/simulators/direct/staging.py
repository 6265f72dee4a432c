"""Turn a vector for each step into a vector for each lane, which the log can take in one piece."""

from typing import Any

from llvmlite import ir

from schemas.kernels.ir import INDEX, INT, Value

STEPS = 8


class Staging:
    """Room on the stack for one value of each lane's last few steps."""

    def __init__(self, builder: Any, kind: Any, lanes: int) -> None:
        assert lanes % STEPS == 0
        self._builder, self._kind, self._lanes = builder, kind, lanes
        self._room = builder.alloca(ir.VectorType(kind, lanes), STEPS)

    def put(self, place: Any, value: Value) -> None:
        self._builder.store(value.raw, self._builder.gep(self._room, [place]))

    def store(self, addresses: list[Any]) -> None:
        """Write every place of each lane to its address, whether it has been filled or not."""
        builder, vector = self._builder, ir.VectorType(self._kind, STEPS).as_pointer()
        squares, room = self._lanes // STEPS, builder.bitcast(self._room, vector)
        for square in range(squares):
            places = (builder.gep(room, [INT(step * squares + square)]) for step in range(STEPS))
            lanes = self._transposed([builder.load(place) for place in places])
            for lane, address in zip(lanes, addresses[square * STEPS :], strict=False):
                builder.store(lane, builder.bitcast(address, vector), align=1)

    def _transposed(self, rows: list[Any]) -> list[Any]:
        """By swapping blocks of 1, 2 and 4 across the diagonal."""
        order = ir.VectorType(INDEX, STEPS)
        for size in (1, 2, 4):
            upper = order([i - size + STEPS if i & size else i for i in range(STEPS)])
            lower = order([i + STEPS if i & size else i + size for i in range(STEPS)])
            rows = [
                self._builder.shuffle_vector(
                    rows[i & ~size], rows[i | size], lower if i & size else upper
                )
                for i in range(STEPS)
            ]
        return rows
