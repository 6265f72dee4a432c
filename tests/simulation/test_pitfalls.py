"""Small models of kinds that simulators get wrong, with closed-form answers."""

import json

import pytest
from helpers import HERE, assert_refused, cli

import allsteps

ANSWERS = json.loads((HERE / "pitfalls/answers.json").read_text())


@pytest.mark.parametrize("layout", ["full", "compact"])
@pytest.mark.parametrize("name", [name for name in ANSWERS if "means" in ANSWERS[name]])
def test_answers(tmp_path, caplog, name, layout):
    answer, model = ANSWERS[name], HERE / f"pitfalls/{name}.ant"
    archive = allsteps.record(
        model, tmp_path / "a.h5", t_end=answer["t_end"], runs=10_000, seed=1, layout=layout
    )
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert [answer["message_names"] in text for text in warnings] == [True] * (
        "message_names" in answer
    )
    table = allsteps.analyze(archive, "course", of=list(answer["means"]), times=answer["t_end"])
    assert "tf" in set(table.method)
    for row in table.itertuples():
        assert abs(row.estimate - answer["means"][row.observable]) <= 4 * row.stderr + 1e-12, row


def test_an_infinite_rate_is_refused(tmp_path):
    model = HERE / "pitfalls/infinite-rate.ant"
    done = cli("record", model, "-o", tmp_path / "a.h5", "--t-end", 100, "--runs", 100)
    assert_refused(done, "blowup", "in run", "X = 0")
    assert not list(tmp_path.iterdir())
