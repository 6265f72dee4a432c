"""Standard output and error, which may be closed, or may not encode every name."""

import io
import os
import sys
from pathlib import Path
from typing import TextIO


def prepare_streams() -> None:
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:
            setattr(sys, name, stream := Path(os.devnull).open("w", encoding="utf-8"))  # noqa: SIM115
        if isinstance(stream, io.TextIOWrapper):
            # On Windows, a pipe or a file gets a code page such as cp1252.
            stream.reconfigure(errors="backslashreplace")


def say(message: str) -> None:
    """To standard error. The work goes on if nobody is listening."""
    try:
        # Looked up each time, since a progress bar takes the stream over.
        print(message, file=sys.stderr)
    except OSError:
        abandon(sys.stderr)


def abandon(stream: TextIO) -> None:
    """Output that could not be written would fail again at exit."""
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
