import re
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer

from backstop.cli import COMMANDS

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


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_lists_exactly_a_commands_flags(name):
    app = resolve_name(f"backstop.commands.{name}:{name}")
    if not isinstance(app, typer.Typer):
        function, app = app, typer.Typer(add_completion=False)
        app.command(name)(function)
    command = typer.main.get_command(app)
    leaves = getattr(command, "commands", {name: command}).values()
    flags = {flag for leaf in leaves for each in leaf.params for flag in each.opts if flag.startswith("--")}
    rows = re.findall(rf"^\| `{name}[ `].*", Path("docs/commands.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"--[a-z-]+", " ".join(rows))) == flags
