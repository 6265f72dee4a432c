"""Counts of molecules, which kernels hold as floats."""

import math

from schemas.errors import AllstepsError

# Floats hold every whole number up to here exactly.
MAX_COUNT = 2**53 - 1
# An amount within this share of a whole number is that number.
FLOAT_NOISE = 1e-9


def whole_count(name: str, amount: float) -> int:
    """The initial count of a species, rounded with halves up."""
    if not -0.5 < amount <= MAX_COUNT:
        raise AllstepsError(
            f"The initial count of {name} is {amount:.6g}; it must be from 0 to {MAX_COUNT:.1e}."
        )
    return math.floor(amount + 0.5) if amount % 1 else int(amount)


def is_float_noise(amount: float, count: int) -> bool:
    return math.isclose(amount, count, rel_tol=FLOAT_NOISE, abs_tol=0 if count else 1e-300)
