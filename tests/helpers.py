"""What many tests share."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from schemas.archive.catalog import Catalog

HERE = Path(__file__).parent
PROBLEMS = {
    path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("problems/*.json"))
}


def end_time(problem):
    answers = PROBLEMS[problem]
    return answers.get("t_end") or max(mean["time"] for mean in answers["means"])


def cli(*arguments, **options):
    """Run the real command in its own process."""
    command = [sys.executable, "-m", "allsteps", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def assert_refused(done, *words):
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr
    assert done.stderr.count("Error:") == 1
    assert not done.stdout
    for word in words:
        assert word in done.stderr


def steps_of(archive, runs=None):
    """The run, reaction and dwell of every step, in order."""
    catalog = Catalog.open(Path(archive))
    blocks = list(catalog.runs(0, runs or catalog.settled).read())
    columns = [(s.per_row(s.segments.run), s.reaction, s.dwell) for s in blocks]
    return [np.concatenate(column) for column in zip(*columns, strict=True)]


def assert_same_steps(a, b, runs=None):
    for ours, theirs in zip(steps_of(a, runs), steps_of(b, runs), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def z_scores(table, exact):
    return ((table.estimate - exact) / table.stderr).to_numpy()
