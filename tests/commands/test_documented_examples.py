"""The examples in the README and the tutorial run as written, and print what is shown."""

import re
import shlex
import subprocess
import sys

import pytest
from helpers import HERE, cli

ROOT = HERE.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_examples(page, tmp_path):
    text, commands = (ROOT / page).read_text(), 0
    for block in re.finditer(r"```(\w+)\n(.*?)```", text, re.S):
        language, body = block.groups()
        if language == "antimony":
            (tmp_path / re.findall(r"`(\w+\.ant)`", text[: block.start()])[-1]).write_text(body)
        elif language == "python":
            subprocess.run([sys.executable, "-c", body], cwd=tmp_path, check=True)
        for example in body.split("$ allsteps ")[1:] if language == "console" else ():
            command, *shown = example.splitlines()
            done, commands = cli(*shlex.split(command), cwd=tmp_path), commands + 1
            assert done.returncode == 0, done.stderr
            printed = [line.split() for line in done.stdout.splitlines()]
            # The last digits of cv depend on the machine's linear algebra.
            assert all(line.split() in printed for line in shown if " cv " not in line), done.stdout
    assert commands >= 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_demo_is_within_its_error_bars():
    done = subprocess.run(
        [sys.executable, ROOT / "docs/demo.py"], capture_output=True, text=True, check=True
    )
    assert "exact  0.983318" in done.stdout
    estimates = re.findall(r"([\d.]+) \+- ([\d.]+)", done.stdout)
    assert [abs(float(value) - 0.983318) < 4 * float(error) for value, error in estimates] == [
        True
    ] * 2
