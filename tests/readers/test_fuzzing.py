"""Whatever the text, our parsers give a model or a clear error."""

from collections import Counter

import pytest
from mutations import mutants
from reading import net

from allsteps.output import describe_model
from recorder.readers import read_model
from recorder.readers.bionetgen.network import read_net
from recorder.readers.formats import identify
from recorder.readers.resolve.units import UnitOptions
from recorder.readers.source import Source
from schemas.errors import AllstepsError
from schemas.expressions.infix import unparse
from schemas.model.network import Network
from schemas.model.serialization import model_from_json, model_to_json

MODEL = read_model('J: A -> B; k*A - 2*B; A = 3; B = 0; k = 0.7; T := A + B; A is "free (A)"')
EXPRESSIONS = [
    "A*B^2 - k/(1 + T)",
    "A/k*k >= 3 && !(B == 0) || time < 2.5e-1",
    "if(A > 1, rate(J), rate(J.reverse))",
    "min(A, B, 3) % 2 + floor(A*k) - log10(pi)",
    "'free (A)' + pow(B, -1)",
]
NETWORKS = [
    net("1 1,2 3 k\n2 3 1,2 0.5*K #back\n3 0 1 k\n4 1,1 0 k", groups="1 G 1,2*3"),
    net(
        "1 1,2 3,2 MM k K\n2 1 3 Sat k K\n3 3 0 2*Hill k K n\n4 1 2 f",
        parameters="3 n = if(k > 1, 2, _pi)^2 \\\n + 1",
        functions="1 f() k*G/(K + time())",
        groups="1 G 1,3",
        species="1 A(b!1).B(a!1) 5*K\n2 $E() 0.5\n3 @cell::C() 0",
    ),
]


# Each of these once took time in proportion to the square of its length.
LONG_EXPRESSIONS = ["A" + "%k" * 600, "floor(k*" * 150 + "A" + ")" * 150]
LONG_NETWORKS = [
    net("1 " + "1," * 200_000 + "1 2 k"),
    net("1 1 2 k", groups="1 G " + "1" * 200_000 + "x*1"),
    "begin a" + " " * 200_000 + "!\n" + net("1 1 2 k"),
]


def read_expression(text):
    assert unparse(MODEL.parse(text))


def read_network(text):
    source = Source(text)
    identify(source)
    model = model_from_json(model_to_json(read_net(source, {}, {}, UnitOptions())))
    assert describe_model.text(model)
    assert len(Network(model).propensities) == len(model.reactions)


@pytest.mark.parametrize(
    ("read", "texts", "count"),
    [(read_expression, EXPRESSIONS, 2000), (read_network, NETWORKS, 600)],
    ids=["expressions", "networks"],
)
def test_mutants_are_read_or_refused(read, texts, count):
    for text in texts:
        read(text)
    outcomes = Counter()
    for text in mutants(texts, count, seed=1):
        try:
            read(text)
            outcomes["read"] += 1
        except AllstepsError:
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > count / 10


def test_long_input_is_read_or_refused():
    for text in LONG_EXPRESSIONS:
        read_expression(text)
    for text in LONG_NETWORKS:
        with pytest.raises(AllstepsError, match=r"line \d"):
            read_network(text)
