"""The examples in the README and the manual run as written, and print what is shown."""

import re
import runpy

import pytest
from helpers import HERE
from manual import run_examples

ROOT = HERE.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [page for page in PAGES if re.search("```(console|python)", page.read_text())]


def words(line):
    """Without the numbers of fitted methods, which depend on the machine's linear algebra."""
    fitted = {"cv", "importance"} & set(line.split())
    return re.sub(r"(?<!\S)-?\d[\d.,e+-]*", "", line).split() if fitted else line.split()


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = list(run_examples(page.read_text()))
    commands = sum(example.source.startswith("allsteps ") for example in examples)
    assert commands >= 5 if page.name in ("README.md", "tutorial.md") else examples
    for example in examples:
        printed = [words(line) for line in example.printed.splitlines()]
        missing = [line for line in example.shown.splitlines() if words(line) not in printed]
        assert not any(missing), f"{example.source}\n{example.printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_command_stands_where_it_is_not_run(page):
    elsewhere = re.sub(r"```(console|text)\n.*?```", "", page.read_text(), flags=re.S)
    assert not re.findall(r"^\s*(?:\$ )?allsteps \w+ \S+ -.*", elsewhere, re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_demo_is_within_its_error_bars(capsys):
    runpy.run_path(str(ROOT / "docs/demo.py"))
    printed = capsys.readouterr().out
    assert "exact  0.983318" in printed
    estimates = re.findall(r"([\d.]+) \+- ([\d.]+)", printed)
    assert len(estimates) == 2
    assert all(abs(float(value) - 0.983318) < 4 * float(error) for value, error in estimates)
