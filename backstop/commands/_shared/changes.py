"""What the commands that change a controller share: their options' syntax, and how they print settings."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, Any

import typer

from backstop.harness.api_client import api_path
from backstop.output import say
from topologies.errors import InputError

__all__ = [
    "DryRun",
    "api_path",
    "conditions",
    "in_words",
    "items",
    "print_effects",
    "print_settings",
    "print_warnings",
    "with_unset",
]

DryRun = Annotated[bool, typer.Option("--dry-run", help="Plan the change, but do not make it.")]


def items(options: Iterable[str]) -> list[str]:
    return [item.strip() for option in options for item in option.split(",") if item.strip()]


def conditions(option: str, texts: Iterable[str]) -> dict[str, str | int]:
    """A match, from its `KEY=VALUE` items."""
    found: dict[str, str | int] = {}
    for text in texts:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"{option}: expected KEY=VALUE, such as dst_port=443, found {text!r}")
        if key in found:
            raise InputError(f"{option}: {key} is given twice; give it once")
        found[key] = int(value) if value.isdecimal() and len(value) < 10 else value
    return found


def with_unset(fields: dict[str, Any], unset: Iterable[str], example: str) -> dict[str, Any]:
    """The merge patch that sets these fields, and puts those of `--unset` back to their defaults."""
    for field in items(unset):
        key, _, inner = field.replace("-", "_").partition(".")
        parent = fields.setdefault(key, {}) if inner else fields
        if not isinstance(parent, dict) or (inner or key) in parent:
            raise InputError(f"--unset: {field} is already changed by another option; give it once")
        parent[inner or key] = None
    if not fields:
        raise InputError(f"give a field to change, such as {example}")
    return fields


def print_effects(answer: dict[str, Any]) -> None:
    for effect in answer["effects"]:
        say(f"  {effect['text']}", "" if effect["kind"] == "starts-covering" else "yellow")


def print_warnings(views: Iterable[dict[str, Any]]) -> None:
    """Print the warnings of chains' states or of functions, each once."""
    for warning in dict.fromkeys(warning for view in views for warning in view["warnings"]):
        say(warning, "yellow")


def print_settings(settings: dict[str, Any], indent: str) -> None:
    for key, value in settings.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            say(f"{indent}{key}:")
            for item in value:
                say(f"{indent}  - {in_words(item)}")
        elif value is not False and (text := in_words(value)):
            say(f"{indent}{key}: {text}")


def in_words(value: object) -> str:
    if isinstance(value, dict):
        return " ".join(f"{key}={in_words(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(in_words, value))
    return f"{value:.10g}" if isinstance(value, float) else "yes" if value is True else str(value)
