"""Listen in on the log."""

import logging
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from schemas.errors import log


def messages_held() -> AbstractContextManager[list[logging.LogRecord]]:
    """What is logged meanwhile is kept, and not shown."""
    return _listening(shown=False)


def messages_heard() -> AbstractContextManager[list[logging.LogRecord]]:
    """What is logged meanwhile is kept, and shown as usual."""
    return _listening(shown=True)


@contextmanager
def _listening(shown: bool) -> Iterator[list[logging.LogRecord]]:
    kept: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        kept.append(record)
        return shown

    log.addFilter(keep)
    try:
        yield kept
    finally:
        log.removeFilter(keep)
