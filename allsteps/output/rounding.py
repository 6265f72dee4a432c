"""Numbers as text, with no more digits than their errors allow."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

_ERROR_DIGITS = 2
_MOST_DIGITS = 16


def plain(value: Any, digits: int = 6) -> str:
    """Any cell. Characters that could steer a terminal become spaces."""
    if value is None:
        return ""
    if isinstance(value, tuple | list):
        return ",".join(plain(item, digits) for item in value)
    if isinstance(value, float):
        return _short_exponent(f"{value + 0.0:.{digits}g}")
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def distinctly(values: Sequence[Any]) -> list[str]:
    """Coordinates, with as many digits as it takes to tell them apart."""
    whole = [plain(value, 15) for value in values]
    for digits in range(6, 15):
        if len(set(texts := [plain(value, digits) for value in values])) == len(set(whole)):
            return texts
    return whole


def rough(value: Any) -> str:
    """A diagnostic, to two digits."""
    if not isinstance(value, Real):
        return plain(value)
    short = float(f"{value:.2g}")
    if 10 <= abs(short) < 1e6:
        return f"{short:,.0f}"
    return _short_exponent(f"{short:.1e}") if 0 < abs(short) < 1e-3 else plain(short, 2)


def to_error(value: Any, error: Any) -> str:
    """The value up to the second digit of its error."""
    if not (isinstance(value, Real) and isinstance(error, Real) and error):
        return plain(value, 12 if error == 0 else 6)
    place = _last_place(float(value), float(error))
    rounded = round(float(value), -place) + 0.0
    size = _exponent(rounded) if rounded else place
    if not rounded and not -4 <= place <= 0:
        return "0"
    if -4 <= size < 6 or (size >= 6 and place <= 0):
        return f"{rounded:.{max(-place, 0)}f}"
    return _short_exponent(f"{rounded:.{max(size - place, 0)}e}")


def concise(value: Any, error: Any) -> str:
    """With the error in units of the last digits: 0.98312(81) is 0.98312 +- 0.00081."""
    text = to_error(value, error)
    if not (isinstance(value, Real) and isinstance(error, Real) and error):
        return text
    mantissa, e, exponent = text.partition("e")
    unit = int(exponent or 0) - len(mantissa.partition(".")[2])
    if text == "0":
        return f"0({to_error(error, error)})"
    return f"{mantissa}({max(1, round(float(f'{error:.1e}') / 10.0**unit))}){e}{exponent}"


def _last_place(value: float, error: float) -> int:
    place = _exponent(float(f"{error:.{_ERROR_DIGITS}g}")) - _ERROR_DIGITS + 1
    return max(place, _exponent(value) - _MOST_DIGITS + 1) if value else place


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _short_exponent(text: str) -> str:
    mantissa, e, exponent = text.partition("e")
    return f"{mantissa}e{int(exponent)}" if e else text
