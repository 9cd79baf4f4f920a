"""The manual against the product."""

import re
import shlex

import pytest
import typer
from manual import PAGES, ROOT, examples

from knownbrain.cli.main import app


def commands(command=None, path=("knownbrain",)):
    command = command or typer.main.get_command(app)
    if not hasattr(command, "commands"):
        return {path: command}
    parts = (commands(child, (*path, name)) for name, child in command.commands.items())
    return {key: own for part in parts for key, own in part.items()}


def test_the_reference_has_every_option():
    """If not, run: python docs/commands.py"""
    sections = (ROOT / "docs/commands.md").read_text("utf-8").split("\n## ")[1:]
    texts = {tuple(section.partition("\n")[0].split()): section for section in sections}
    assert texts.keys() == commands().keys()
    for path, command in commands().items():
        flags = {f for p in command.params if not p.hidden for f in p.opts if f.startswith("-")}
        assert flags <= set(re.findall(r"-[\w-]+", texts[path]))


def test_the_commands_that_are_too_slow_to_run_have_known_options():
    known, lines = commands(), [line for _, line in examples(ROOT / "docs/tutorial.md")]
    lines += [
        line
        for page in PAGES
        if page.name != "commands.md"
        for _, line in examples(page)
        if line.startswith("knownbrain benchmark")
    ]
    assert lines
    for words in (shlex.split(line, comments=True) for line in lines):
        known[tuple(words[:2])].make_context(words[1], words[2:])


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "src/knownbrain/data/README.md"], ids=lambda page: page.name
)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{file}#{anchor}"
