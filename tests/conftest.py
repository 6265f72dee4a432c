import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# As in the command. Compiling makes so many objects that looking for garbage would slow it down.
gc.set_threshold(200_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share a worker for their fixtures' sake, and so do all those of simulation,
    or else each worker would compile every simulator."""
    for item in items:
        shared = item.path.parent.name == "simulation"
        item.add_marker(pytest.mark.xdist_group("simulation" if shared else item.path.stem))


@pytest.fixture(scope="session")
def corpus():
    """The folder of other people's models and test cases."""
    if not os.environ.get("ALLSTEPS_CORPUS"):
        pytest.skip("ALLSTEPS_CORPUS is not set")
    return Path(os.environ["ALLSTEPS_CORPUS"])
