"""The command line. It adds no logic, and imports heavy libraries only inside the commands."""

import gc
import logging
import os
import signal
import sys
import threading
from types import FrameType
from typing import Annotated

import typer

from allsteps.cli.analyze import analyze
from allsteps.cli.archives import export, import_runs, pack, verify
from allsteps.cli.info import info
from allsteps.cli.paper import paper
from allsteps.cli.plot import plot
from allsteps.cli.record import record
from allsteps.cli.spelling import as_flags
from schemas.errors import AllstepsError, log

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (record, analyze, plot, info, verify, pack, export, paper):
    app.command()(command)
app.command("import")(import_runs)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("allsteps", version("allsteps"))
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Record every step of a stochastic reaction network; replay it for answers with error bars.

    \b
    Example:
      allsteps record dimerization -o d.h5 --t-end 160 --runs 2000
      allsteps analyze d.h5 --of S1
    """


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a progress bar takes the stream over.
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + as_flags(record.getMessage()), file=sys.stderr)


def _terminate(number: int, frame: FrameType | None) -> None:
    """Unwind as for Ctrl-C, so that work under way is saved."""
    raise SystemExit(128 + number)


def _insist(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that lands in a destructor, so send its signal again."""
    number = {SystemExit: signal.SIGTERM, KeyboardInterrupt: signal.SIGINT}.get(lost.exc_type)
    if number is None:
        sys.__unraisablehook__(lost)
    else:
        threading.Timer(0.05, os.kill, (os.getpid(), number)).start()


def main() -> None:
    log.addHandler(_ToStandardError())
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, _terminate)
    sys.unraisablehook = _insist
    # Importing makes many objects and no garbage; collecting it is a fifth of start-up.
    gc.set_threshold(200_000)
    # Matrices here are small, and starting a pool of BLAS threads takes time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="allsteps")
    except (AllstepsError, OSError) as error:
        print(f"Error: {as_flags(str(error))}", file=sys.stderr)
        # Output that could not be written would fail again at exit.
        sys.stdout = sys.stderr
        sys.exit(2)
    except SystemExit as end:
        if not end.code:
            # Spares the last collection. After a failure, HDF5 may need it to let go of a file.
            gc.freeze()
        raise
