"""Ctrl-C and SIGTERM unwind a command, so that work under way is saved."""

import os
import signal
import socket
import sys
import threading
import time
from types import FrameType

from allsteps.cli.streams import say

_UNWINDING_SECONDS = 1.5
_STOPPED = "Stopped without waiting for the work under way. What was saved is intact."
_SHOW_CURSOR = "\x1b[?25h"


def handle_signals() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _insist
    # Python's handlers wait for compiled code to return. A byte on this socket does not.
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_end_in_time, args=(heard,), daemon=True).start()


def _terminate(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _insist(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that lands in a destructor, so send its signal again."""
    number = {SystemExit: signal.SIGTERM, KeyboardInterrupt: signal.SIGINT}.get(lost.exc_type)
    if number is None:
        sys.__unraisablehook__(lost)
    else:
        # On Windows, `os.kill` would end the process with no unwinding.
        threading.Timer(0.05, signal.raise_signal, (number,)).start()


def _end_in_time(signals: socket.socket) -> None:
    """After Ctrl-C, do not wait for a compiler or a cluster. An archive survives any kill."""
    while (number := signals.recv(1)) != bytes([signal.SIGINT]):
        if not number:
            return
    time.sleep(_UNWINDING_SECONDS)
    try:
        # A progress bar hides the cursor, and stands in for the stream.
        sys.stderr = sys.__stderr__ or sys.stderr
        say(f"{_SHOW_CURSOR}\n" * sys.stderr.isatty() + _STOPPED)
    finally:
        os._exit(128 + signal.SIGINT)
