import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def corpus():
    """The folder of other people's models and test cases."""
    if not os.environ.get("ALLSTEPS_CORPUS"):
        pytest.skip("ALLSTEPS_CORPUS is not set")
    return Path(os.environ["ALLSTEPS_CORPUS"])
