"""What the points of a scan have to say, without repeating it for each."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self

from allsteps.output.messages import messages_held
from schemas.errors import listing, log

_MOST_MESSAGES = 20
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")


class _Saying(NamedTuple):
    level: int
    texts: dict[int, tuple[str, str]]  # by point: its label, and what it said


class PointMessages:
    """Says once, as it closes, what points have said in the same words but for the numbers.

    `said` are the texts that need no repeating.
    """

    def __init__(self, points: int, said: Iterable[str] = ()) -> None:
        self._points, self._said = points, set(said)
        self._sayings: dict[tuple[str, ...], _Saying] = {}

    def __enter__(self) -> Self:
        return self

    @contextmanager
    def at(self, point: int, label: str) -> Iterator[None]:
        """What this thread logs meanwhile is said by that point."""
        with messages_held() as held:
            yield
        for record in held:
            if (text := record.getMessage()) not in self._said:
                words = tuple(_parts(label, text)[::2])
                saying = self._sayings.setdefault(words, _Saying(record.levelno, {}))
                saying.texts.setdefault(point, (label, text))

    def __exit__(self, *exception: object) -> None:
        # The order in which points finish is not to show.
        sayings = sorted(self._sayings.values(), key=lambda one: (-one.level, min(one.texts)))
        for level, by_point in sayings[:_MOST_MESSAGES]:
            labels, texts = zip(*(by_point[point] for point in sorted(by_point)), strict=True)
            where = f"At {listing(labels, 4)}: " if len(labels) < self._points else ""
            if len(set(texts)) == 1:
                log.log(level, where + texts[0])
            else:
                merged = "".join(map(_span, zip(*map(_parts, labels, texts), strict=True)))
                log.log(level, (where or "At each point: ") + merged)
        if rest := sayings[_MOST_MESSAGES:]:
            log.log(rest[0].level, f"{len(rest):,} more messages about points are not shown.")


def _parts(label: str, text: str) -> list[str]:
    """Words and numbers by turns, with a star for the point's own folder."""
    return _NUMBER.split(text.replace(os.sep + label, os.sep + "*"))


def _span(texts: Sequence[str]) -> str:
    if len(set(texts)) == 1:
        return texts[0]
    least, *_, most = sorted(texts, key=lambda text: float(text.replace(",", "")))
    return f"{least} to {most}"
