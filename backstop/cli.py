"""The `backstop` command."""

from __future__ import annotations

import io
import sys
from pkgutil import iter_modules, resolve_name

import typer

from backstop import commands
from topologies.errors import InputError

# Each module of `backstop.commands` holds the command of its name: a function, or a Typer for a group.
COMMANDS = [module.name for module in iter_modules(commands.__path__) if not module.name.startswith("_")]


def _about() -> None:
    """Keep service function chains alive: place, steer, fail over, measure."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    app = typer.Typer(callback=_about, no_args_is_help=True, pretty_exceptions_enable=False)
    # Only the command that is asked for is imported, so that it starts quickly.
    for name in [name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS:
        command = resolve_name(f"backstop.commands.{name}:{name}")
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    try:
        app(prog_name="backstop")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
