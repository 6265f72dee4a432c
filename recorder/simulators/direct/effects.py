"""Look up, in every lane, the code of the reaction that fires and what it changes.

A lookup among vectors is a chain of selections, one for each reaction. So all that is to be known
of a reaction is packed into the bits of a few words, and each word is looked up once.
"""

from collections.abc import Sequence

from schemas.kernels.ir import FLOAT, Value

# A field within a float's mantissa becomes a float by being given an exponent.
MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


def look_up(
    passed: list[Value], tables: Sequence[Sequence[int]], like: Value
) -> tuple[Value, list[Value]]:
    """The code in an integer's low 16 bits, and each table's entry as a float.

    `passed[j]` says that the reaction comes after reaction j. The lanes are those of `like`.
    """
    words, used, fields = [list(range(len(passed) + 1))], 16, []
    for table in tables:
        least = min(table)
        bits = (max(table) - least).bit_length()
        if used + bits > MANTISSA_BITS:
            words.append([0] * len(table))
            used = 0
        words[-1] = [
            word | (entry - least) << used for word, entry in zip(words[-1], table, strict=True)
        ]
        fields.append((len(words) - 1, used, bits, least))
        used += bits
    chosen = [_select(passed, word, like) for word in words]
    entries = []
    for word, shift, bits, least in fields:
        # With this exponent, the field's lowest bit counts one.
        power = MANTISSA_BITS - shift
        field = chosen[word] & ((1 << bits) - 1) << shift
        entries.append(
            (field | (_EXPONENT_BIAS + power) << MANTISSA_BITS).bits_as(FLOAT) - (2**power - least)
        )
    return chosen[0], entries


def _select(passed: list[Value], table: Sequence[int], like: Value) -> Value:
    entry = like.constant(table[0])
    for later, before, after in zip(passed, table, table[1:], strict=False):
        if after != before:
            entry = later.where(after, entry)
    return entry
