"""The `backstop` command: it finds the commands, and lays out their help."""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator, Sequence
from pkgutil import iter_modules, resolve_name
from typing import Any

import typer

from backstop import commands
from topologies.errors import InputError

# Each module of `backstop.commands` holds the command of its name: a function, or a Typer for a group.
COMMANDS = [module.name for module in iter_modules(commands.__path__) if not module.name.startswith("_")]
_TASKS = {
    "Get started": ("doctor", "demo", "init", "check", "topology"),
    "Run a network": ("agent", "lab"),
    "Look inside a running controller": ("status", "events", "trace", "rules", "label", "capture"),
    "Look inside a running function": ("stats", "logs", "exec"),
    "Change a running controller": ("chain", "function", "reload", "drain", "undrain"),
    "Break things and measure": ("run", "measure", "fail", "repair", "chaos"),
    "Plan and prove, with no network": ("plan", "verify", "simulate"),
    "Compare and experiment": ("compare", "experiment", "reproduce", "bench"),
}
_EXAMPLE = "Example: "


def _about() -> None:
    """Keep service function chains alive: place, steer, fail over, measure."""


def command_tree(names: Sequence[str] = COMMANDS) -> Any:
    """The root command with these commands under it, in the order of their tasks."""
    app = typer.Typer(callback=_about, no_args_is_help=True, pretty_exceptions_enable=False)
    for name in names:
        command = resolve_name(f"backstop.commands.{name}:{name}")
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    root: Any = typer.main.get_command(app)
    tasks = {name: task for task, members in _TASKS.items() for name in members}
    root.commands = {name: root.commands[name] for name in (*tasks, *names) if name in names}
    for name, command in root.commands.items():
        command.rich_help_panel = tasks.get(name, "More")
    for _, command in subcommands(root):
        paragraphs, examples = read_help(command)
        command.help = "\n\n".join([*paragraphs, *(_EXAMPLE + example for example in examples)])
        # A line with only \b keeps the line breaks that follow it.
        command.short_help = "\n".join(["\b", *paragraphs[:1], *(f"$ {example}" for example in examples[:1])])
    return root


def subcommands(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every command under a group, at any depth, with its full name, such as `chain add`."""
    for name, command in getattr(group, "commands", {}).items():
        yield prefix + name, command
        yield from subcommands(command, f"{prefix}{name} ")


def read_help(command: Any) -> tuple[list[str], list[str]]:
    """A command's paragraphs and its examples, each on one line, so that the terminal can wrap them."""
    prose, *examples = (command.help or "").split(_EXAMPLE)
    paragraphs = [" ".join(paragraph.split()) for paragraph in prose.split("\n\n") if paragraph.strip()]
    return paragraphs, [" ".join(example.split()) for example in examples]


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    try:
        # Only the command that is asked for is imported, so that it starts quickly.
        root = command_tree([name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS)
        root(prog_name="backstop")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:  # Typer does the same, but only once the command has been imported
        sys.exit(130)
