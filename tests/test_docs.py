import re
import runpy
from pathlib import Path

import pytest

from backstop.cli import command_tree, read_help, subcommands

PAGES = [Path("README.md"), *sorted(Path("docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=str)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_command_reference_is_current():
    generated = runpy.run_path("scripts/generate-docs")["reference"]()
    assert Path("docs/commands.md").read_text() == generated, "run scripts/generate-docs"


def test_every_command_has_a_task_and_an_example_that_it_accepts():
    root = command_tree()
    assert [name for name, command in root.commands.items() if command.rich_help_panel == "More"] == []
    commands = dict(subcommands(root))
    assert [name for name, command in commands.items() if not read_help(command)[1]] == []
    for name, command in commands.items():
        flags = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        for example in read_help(command)[1]:
            assert f"backstop {name}" in example
            assert hasattr(command, "commands") or set(re.findall(r" (--[a-z-]+)", example)) <= flags, example
