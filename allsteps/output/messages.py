"""Listen in on the log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from schemas.errors import log

_held = ContextVar[list[logging.LogRecord] | None]("held", default=None)


def _unless_held(record: logging.LogRecord) -> bool:
    if (held := _held.get()) is not None:
        held.append(record)
    return held is None


log.addFilter(_unless_held)


@contextmanager
def messages_held() -> Iterator[list[logging.LogRecord]]:
    """What this thread logs meanwhile is kept, and not shown."""
    held: list[logging.LogRecord] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def messages_heard() -> Iterator[list[logging.LogRecord]]:
    """What is shown meanwhile is also kept."""
    heard: list[logging.LogRecord] = []

    def hear(record: logging.LogRecord) -> bool:
        heard.append(record)
        return True

    log.addFilter(hear)
    try:
        yield heard
    finally:
        log.removeFilter(hear)
