"""Our other packages have common names, which a user's own script may hide."""

import sys
from importlib.util import find_spec
from pathlib import Path

_PACKAGES = ("analyzer", "recorder", "schemas")


def check_not_shadowed() -> None:
    home = Path(__file__).resolve().parent.parent
    for name in _PACKAGES:
        spec = (
            getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
        )
        if spec and spec.origin and Path(spec.origin).resolve().parent != home / name:
            theirs = Path(spec.origin)
            theirs = theirs.parent if theirs.name == "__init__.py" else theirs
            raise ImportError(
                f"{theirs} hides the package '{name}', which is part of allsteps. "
                f"Rename it, for example to my_{theirs.name}."
            )
