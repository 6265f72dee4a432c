"""Run a measurement in a process of its own, on one thread, with a limit on its time."""

import contextlib
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

# We and the peers are each credited with the median of this many timings.
TRIES = 3
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "RAYON")}


def cpu_seconds() -> float:
    """Of this process and its finished children, such as a compiler or a solver."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def isolated(
    stages: Callable[..., Iterator[Any]], *arguments: Any, limit: int
) -> tuple[list[Any], str]:
    """What a module's generator function yields within `limit` CPU seconds, and what stopped it."""
    if (spec := sys.modules[stages.__module__].__spec__) is not None:
        # The child knows a module that runs as a script only by its real name.
        stages = getattr(import_module(spec.name), stages.__name__)
    with tempfile.TemporaryDirectory(prefix="allsteps-bench-") as name:
        folder = Path(name)
        (folder / "call").write_bytes(pickle.dumps((stages, arguments, limit)))
        with (folder / "errors").open("wb") as errors:
            child = subprocess.Popen(
                [sys.executable, "-m", "benchmarks.isolation", name],
                cwd=Path(__file__).parent.parent,
                env=os.environ | _ONE_THREAD | {"TMPDIR": name},
                stdout=subprocess.DEVNULL,
                stderr=errors,
                start_new_session=True,
            )
        try:
            # By the clock too, for work that the child hands to children of its own.
            status = child.wait(3 * limit)
        except subprocess.TimeoutExpired:
            status = None
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
        results = [pickle.loads(path.read_bytes()) for path in sorted(folder.glob("stage-*"))]
        if status is None:
            return results, f"over {3 * limit} s by the clock"
        if status == -signal.SIGXCPU:
            return results, f"over {limit} s of CPU time"
        lines = (folder / "errors").read_text(errors="replace").strip().splitlines()
        return results, "" if status == 0 else lines[-1][:200] if lines else f"status {status}"


def _serve(folder: Path) -> None:
    stages, arguments, limit = pickle.loads((folder / "call").read_bytes())
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit + 5))
    os.chdir(folder)
    for number, result in enumerate(stages(*arguments)):
        (folder / "draft").write_bytes(pickle.dumps(result))
        (folder / "draft").rename(folder / f"stage-{number:03d}")


if __name__ == "__main__":
    try:
        _serve(Path(sys.argv[1]))
    except Exception as error:
        sys.exit(f"{type(error).__name__}: {error}".splitlines()[0])
