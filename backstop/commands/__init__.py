"""One module for each command. `backstop.cli` finds them.

The module `NAME` holds a function `NAME`, or a Typer for a group such as `chain`. Its docstring is the help
text, and ends with an `Example:` line. `scripts/generate-docs` writes docs/commands.md from these.

A command reads its arguments, calls the other packages, and prints through `backstop.output`. For bad input
it raises `InputError`, which becomes one message and exit status 2.
"""
