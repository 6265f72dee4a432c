"""Antimony, translated to SBML by libAntimony."""

import json
import re
import subprocess
import sys
import threading
from pathlib import Path

from recorder.readers import limits
from recorder.readers.source import Source
from schemas.errors import AllstepsError
from schemas.model import Note

SECONDS = 10  # for libAntimony, plus one for every BYTES_PER_SECOND of text
BYTES_PER_SECOND = 5_000
MAX_BYTES = 2**20

_PROSE = re.compile(r'```.*?```|"[^"\n]*"|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*', re.DOTALL)
_WORD_PROCESSOR = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None})
_library = threading.Lock()  # libAntimony keeps its models in global state


def translate(source: Source) -> tuple[str, list[Note]]:
    """The SBML, and what the user should know of the translation."""
    text = source.text.translate(_WORD_PROCESSOR) + "\n"
    code = _PROSE.sub(lambda prose: "\n" * prose[0].count("\n"), text)
    _check_limits(code, source.title)
    folder = str(source.path.resolve().parent) if source.path else ""
    if _is_plain(code):
        from recorder.readers.antimony_worker import to_sbml

        with _library:
            answer = to_sbml(text, folder)
    else:
        answer = _in_child_process(text, folder, source.title)
    if "error" in answer:
        raise _syntax_error(answer["error"], source)
    notes = []
    if answer["warnings"]:
        notes.append(Note(f"Antimony warns: {' '.join(answer['warnings'].split())}", True))
    if answer["unused"]:
        unused = answer["unused"].replace("__main", "the lines outside any model")
        main = answer["main"].replace("__main", "the top level")
        notes.append(Note(f"Only {main} is simulated, and not {unused}.", True))
    return answer["sbml"], notes


def _check_limits(code: str, title: str) -> None:
    if len(code) > MAX_BYTES:
        raise AllstepsError(
            f"{title} is too large: the limit on the size of Antimony is 1 MiB. Convert it to SBML."
        )
    depth = operators = 0
    line = 1
    for sign in re.findall(r"[-+*/^%!&|,();\n]", code):
        if sign in "\n;":
            line += sign == "\n"
            depth = operators = 0
        elif sign in "()":
            depth += 1 if sign == "(" else -1
        else:
            operators += 1
        if depth > limits.MAX_DEPTH:
            raise limits.too_deep(f"{title}, line {line},")
        if operators > limits.MAX_OPERANDS:
            raise limits.too_long(f"{title}, line {line},")


def _is_plain(code: str) -> bool:
    """Whether the text is too short and flat to make libAntimony hang or crash."""
    models = re.findall(r"\b(?:model|module)\b", code)
    longest = max(map(len, re.split(r"[;\n]", code)))
    expands = len(models) > 1 or re.search(r"\b(?:function|import)\b|\\", code)
    return len(code) < 10_000 and longest < 400 and code.count(":=") < 8 and not expands


def _in_child_process(text: str, folder: str, title: str) -> dict[str, str]:
    seconds = SECONDS + len(text) // BYTES_PER_SECOND
    try:
        child = subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("antimony_worker.py"))],
            input=json.dumps({"text": text, "folder": folder}).encode(),
            capture_output=True,
            timeout=seconds,
            cwd=folder or None,  # where libAntimony looks first for imports
            check=True,
        )
    except subprocess.TimeoutExpired:
        problem = f"passed its limit of {seconds} s"
    except subprocess.CalledProcessError as error:
        problem = f"stopped with status {error.returncode}"
    else:
        return dict(json.loads(child.stderr.splitlines()[-1]))
    raise AllstepsError(
        f"{title} cannot be read: libAntimony {problem}. Look for imports, submodels or "
        "functions that are circular or nested too deeply, or give the model as SBML."
    )


def _syntax_error(message: str, source: Source) -> AllstepsError:
    message = " ".join(message.split()).rstrip(".")
    located = re.match(r"Error in model string, line (\d+): (.*)", message)
    if not located:
        return AllstepsError(f"{source.title} is not valid Antimony: {message}.")
    lines = source.text.rstrip("\n").split("\n")
    number = min(max(int(located[1]), 1), len(lines))
    return AllstepsError(
        f"{source.title}, line {number}, is not valid Antimony: {located[2][:400]}. "
        f"Correct the line: {lines[number - 1].strip()[:120]}"
    )
