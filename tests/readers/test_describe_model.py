import json

from reading import net

from allsteps.output.describe_model import summary, text
from recorder.readers import read_model

MODEL = """
J: 2 A -> B; kf*A*(A - 1) - kr*B
K: => A; time
A = 2.6; B = 0; kf = 1; kr = 2*kf; limit = inf; T := A + 2*B
E: at 2 after B > 3, t0 = false: kf = 0
"""


def test_the_text_shows_channels_events_and_decisions():
    lines = [" ".join(line.split()) for line in text(read_model(MODEL)).splitlines()]
    assert lines[0] == "model: 2 species, 3 channels, 1 event"
    assert {
        "A 3 from 2.6",
        "kr 2 from 2*kf",
        "J.forward 2 A => B kf*A*(A - 1)",
        "J.reverse B => 2 A kr*B",
        "K => A time",
        "E when B > 3, after 2, also at the start: kf = 0",
        "T A + 2*B",
        "Warning: The initial count of A, 2.6, is rounded to 3.",
        "Rates that depend on time are simulated exactly: K.",
    } <= set(lines)


def test_the_summary_is_strict_json():
    described = json.loads(json.dumps(summary(read_model(MODEL)), allow_nan=False))
    reverse = {"name": "J.reverse", "reactants": {"B": 1}, "products": {"A": 2}}
    assert described["reactions"][1] == reverse | {"propensity": "kr*B"}
    assert {"name": "limit", "value": "inf", "formula": None} in described["parameters"]
    assert described["events"][0]["assignments"] == {"kf": "0"}


def test_only_the_text_of_a_long_network_is_abridged():
    model = read_model(net("\n".join(f"{i} 1 2 k" for i in range(1, 501))))
    assert "and 480 more" in text(model) and len(text(model).splitlines()) < 40
    assert len(summary(model)["reactions"]) == 500
