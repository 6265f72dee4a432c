import csv
import io
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from presented import HOSTILE, result_of

from allsteps.output import files
from allsteps.output.frames import as_frame
from allsteps.output.rounding import concise, distinctly, to_error
from allsteps.output.table import MOST_ROWS, WIDTH, table
from schemas.results import Caution


@pytest.mark.parametrize(
    ("value", "error", "rounded", "short"),
    [
        (0.983318, 0.00081, "0.98332", "0.98332(81)"),
        (0.983318, 0.00999, "0.983", "0.983(10)"),
        (123456.7, 2345.0, "123500", "123500(2300)"),
        (4.1234e-7, 2.9e-8, "4.12e-7", "4.12(29)e-7"),
        (-0.0001, 0.5, "0.00", "0.00(50)"),
        (100.0, 0.0, "100", "100"),
        (1 / 3, None, "0.333333", "0.333333"),
        (None, None, "", ""),
    ],
)
def test_estimates_are_rounded_to_their_errors(value, error, rounded, short):
    assert (to_error(value, error), concise(value, error)) == (rounded, short)


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_rounding_moves_a_value_by_a_small_share_of_its_error(value, error):
    assert abs(float(to_error(value, error)) - value) <= 0.051 * error + 1e-15 * abs(value)


@given(st.integers(1, 200), st.floats(-1e12, 1e12), st.floats(1e-14, 1e9))
def test_every_table_fits_and_loses_no_name(length, value, error):
    numbers = {"estimate": value, "stderr": error, "low": value - error, "high": value + error}
    numbers |= {"gain": 123456.0, "eta": 1.234e-5, "ess": 1234.0, "note": "careful " * 30}
    rows = [
        numbers | {"observable": letter * length, "method": method, "time": 1 / 3}
        for letter in "AB"
        for method in ("tf", "lookahead")
    ]
    text = table(result_of(*rows), abridged=True)
    assert max(map(len, text.splitlines())) <= WIDTH
    assert "B" * length in "".join(text.split())
    assert text.count("lookahead") == 2


def test_close_times_are_told_apart():
    assert distinctly([1 / 3, 2.0]) == ["0.333333", "2"]
    assert distinctly([1000.0001, 1000.0002]) == ["1000.0001", "1000.0002"]


def test_what_drifts_stands_apart_from_the_steady_state():
    drifting = {
        "observable": "Y",
        "estimate": 7.0,
        "note": Caution.NEVER_SEEN.note() | Caution.DRIFTING.note(),
    }
    steady, other, footnote = table(result_of(drifting, {"estimate": 1.0}), True).split("\n\n")
    assert "Y" not in steady
    assert other.startswith("NOT A STEADY STATE")
    assert other.endswith("[1]")
    assert footnote.startswith("[1] never seen: the interval is a bound, which more runs lower; st")


def test_a_long_course_keeps_its_ends_and_says_how_to_get_the_rest():
    rows = [{"time": float(t), "estimate": t + 0.5} for t in range(1001)]
    rows[1]["note"] = "mind this"
    short, whole = (table(result_of(*rows), abridged) for abridged in (True, False))
    assert len(short.splitlines()) < MOST_ROWS + 8
    for kept in (" 0.5\n", " 1000.5\n", "mind this", "of 1,001 rows", "--format csv"):
        assert kept in short
    assert whole.count(".5") == 1001


def test_a_long_distribution_keeps_its_likeliest_values():
    chances = np.exp(-((np.arange(500) - 321.0) ** 2) / 50)
    rows = [{"statistic": "probability", "value": k, "estimate": p} for k, p in enumerate(chances)]
    text = table(result_of(*rows), True)
    assert all(f" {value} " in text for value in range(300, 340))


def test_a_collector_may_put_anything_in_its_rows(capsys):
    rows = [{"estimate": "many", "who": "\x1b[2J", "value": [k]} for k in range(2)]
    rows.append({"method": None, "runs": None} | {f"own{k}": np.ones(2) for k in range(30)})
    text = table(result := result_of(*rows), True)
    assert "many" in text
    assert "own29" in text
    assert "\x1b" not in text
    assert max(map(len, text.splitlines())) <= WIDTH
    files.show(result, "json")
    assert json.loads(capsys.readouterr().out)[2]["own0"] == [1, 1]
    assert list(as_frame(result).estimate[:2]) == ["many", "many"]


def test_csv_keeps_text_from_becoming_a_formula():
    text = files.as_csv(result_of(*({"observable": name, "estimate": -1.0} for name in HOSTILE)))
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [row["observable"] for row in rows] == [HOSTILE[0], "'=1+1", *HOSTILE[2:]]
    assert rows[0]["estimate"] == "-1.0"


def test_piped_output_is_plain_and_needs_no_heavy_library(dimers):
    command = [sys.executable, "-X", "importtime", "-m", "allsteps", "analyze", dimers.path]
    done = subprocess.run([*command, "--set", "k1=4.6"], capture_output=True, text=True, check=True)
    assert "reweighted to k1 = 4.6" in " ".join(done.stdout.split())
    assert " ess" in done.stdout
    assert done.stdout.replace("\n", "").isprintable()
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"pandas", "matplotlib", "rich"}
