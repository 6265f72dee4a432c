"""`analyze --report`: one HTML page that needs no other file and no network."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from allsteps.api.analysis import Query
from allsteps.output.frames import Result
from analyzer.runs import Runs


class Analysis(NamedTuple):
    """All that a report tells of."""

    groups: Sequence[Runs]
    collectors: Sequence[str]  # as typed
    asked: Query
    result: Result
    messages: Sequence[logging.LogRecord]
