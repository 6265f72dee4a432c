"""Valid text, damaged in ways that keep most of its form."""

import random
import re

TOKENS = [
    *"()[]{},.;:=<>!&|^*/%+-#$@~'\"\\ \t\n\0_",
    *(
        "0",
        "-1",
        "00",
        "0.5",
        "1e308",
        "1e999",
        "1e-320",
        "9" * 400,
        "9" * 5000,
        "0x1",
        "1j",
        "1_0",
    ),
    *(
        "1/0",
        "0/0",
        "(-1)^0.5",
        "inf",
        "nan",
        "...",
        "()",
        "**",
        "//",
        "==",
        "&&",
        " not ",
        " and ",
    ),
    *("time", "if(", "min()", "avg()", "sum()", "rate(", "floor(", "factorial(", "lambda", "None"),
    *(
        "Sat ",
        "MM ",
        "Hill ",
        "begin ",
        "end ",
        "_0",
        "é",
        "\xb7",
        "\u0301",
        "²",
        "٣",
        "\u2028",
        "\ud800",
        "ﬁ",
    ),
    *("(" * 300, "-" * 3000, "+1" * 3000, "^2" * 300, ",1" * 3000, " " * 3000),
]


def mutants(texts, count, seed):
    generator = random.Random(seed)
    for _ in range(count):
        text = generator.choice(texts)
        for _ in range(generator.choice([1, 1, 1, 2, 4])):
            text = mutated(text, generator)
        yield text


def mutated(text, generator):
    pattern = generator.choice([r".", r"[\w.]+|.", r"[\w.]+|.", r"[^\n]*\n?"])
    pieces = re.findall(pattern, text, re.DOTALL) or [""]
    i, j = (generator.randrange(len(pieces)) for _ in range(2))
    token = generator.choice(TOKENS)
    pieces[i] = generator.choice(
        ["", token, token, token + pieces[i], pieces[i] * 2, pieces[j], pieces[j]]
    )
    return "".join(pieces)
