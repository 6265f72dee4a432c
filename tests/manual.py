"""Running the examples of a page of the manual, in order, in the current folder."""

import io
import re
import shlex
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from helpers import cli

SUFFIXES = {"antimony": "ant", "csv": "csv"}


@dataclass
class Example:
    source: str
    shown: str
    printed: str


def run_examples(text):
    """Save each file that the page gives, and run each command and each block of Python."""
    names = {"__name__": "manual"}
    pattern = r"```(\w+)\n(.*?)```(?:\s*```text\n(.*?)```)?"
    for block in re.finditer(pattern, text, re.S):
        language, body, shown = block.groups("")
        if named := re.match(r"(?:#|//) ([\w-]+\.\w+)\n", body):
            Path(named[1]).write_text(body if language == "python" else body[named.end() :])
        elif language in SUFFIXES:
            mentioned = re.findall(rf"`([\w-]+\.{SUFFIXES[language]})`", text[: block.start()])
            Path(mentioned[-1]).write_text(body)
        if language == "python":
            with redirect_stdout(io.StringIO()) as out:
                exec(body, names)
            yield Example(body, shown, out.getvalue())
        elif language == "console":
            for example in re.split(r"^\$ ", body.replace("\\\n", ""), flags=re.M)[1:]:
                command, _, shown = example.partition("\n")
                yield Example(command, shown, _output(command))


def _output(command):
    program, *arguments = shlex.split(command, comments=True)
    assert program == "allsteps", command
    done = cli(*arguments)
    assert done.returncode == 0, f"{command}\n{done.stderr}"
    return done.stdout
