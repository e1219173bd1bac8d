"""Chains, functions and instances as the API shows them: in the words of a scenario file."""

from __future__ import annotations

from typing import Any

from controller.model.status import warnings_about
from controller.web.cache import FUNCTION, Deployed
from controller.web.preconditions import etag
from placement.model.scenario import Chain, Function, Scenario
from placement.scenario_file import chain_definition, function_definition

__all__ = ["chain_view", "definition", "function_view", "instance_views"]

# What each kind is configured with. A `command` is left out on purpose: it may hold a password.
_SETTINGS = {
    "firewall": ("policy", "rules"),
    "ids": ("signatures",),
    "shaper": ("rate",),
    "balancer": ("address", "backends"),
}
_NEED_TOKEN = ("rules", "signatures")
_NEVER_SHOWN = ("command", "image")


def chain_view(name: str, deployed: Deployed, status: dict[str, Any]) -> dict[str, Any]:
    return {
        "definition": definition(deployed.scenario.chains[name]),
        "etag": etag(deployed.scenario.chains[name]),
        "plan": deployed.plan and deployed.plan["chains"].get(name),
        "status": status["chains"].get(name),
    }


def definition(chain: Chain) -> dict[str, Any]:
    """A chain as a scenario writes it, so that it can be edited and PUT back."""
    always = ("bandwidth", "priority", "ordered", "reduced_capacity")  # clients read their defaults too
    written = chain_definition(chain)
    return written | {key: getattr(chain, key) for key in always} | {"match": written.get("match", {})}


def function_view(name: str, scenario: Scenario, has_token: bool) -> dict[str, Any]:
    function = scenario.functions[name]
    written = {key: value for key, value in function_definition(function).items() if key not in _NEVER_SHOWN}
    return {
        "definition": _for_reader(written | _settings(function), has_token),
        "etag": etag(function),
        "chains": [chain.name for chain in scenario.chains.values() if name in chain.through],
        "warnings": warnings_about(scenario, [name]),
    }


def instance_views(
    name: str, deployed: Deployed, status: dict[str, Any], running: dict[str, Any], has_token: bool
) -> dict[str, Any]:
    """A chain's instances, stage by stage. `running` is what they really run, which the file may not say."""
    if not deployed.plan or not (placed := deployed.plan["chains"].get(name)):
        return {}
    now = status["chains"].get(name, {})
    ways = now.get("routes") or now.get("lanes") or [now]
    active = {instance for way in ways for instance in way.get("instances", ())}
    views = {}
    for instance in (instance for stage in placed["stages"] for instance in stage):
        planned, found = deployed.plan["instances"][instance], running.get(instance, {})
        runs = FUNCTION.validate_python(found["definition"]) if found.get("definition") else None
        views[instance] = {
            "function": planned["function"],
            "node": planned["node"],
            "role": "active" if instance in active else "standby",
            "ports": found.get("ports"),
            "settings": runs and _for_reader(_settings(runs) | {"fail_open": runs.fail_open}, has_token),
        }
    return views


def _settings(function: Function) -> dict[str, Any]:
    """What its kind is configured with, even at the defaults."""
    written = function_definition(function)
    return {
        key: written.get(key, getattr(function, key)) for key in ("kind", *_SETTINGS.get(function.kind, ()))
    }


def _for_reader(settings: dict[str, Any], has_token: bool) -> dict[str, Any]:
    for key in _NEED_TOKEN:
        if settings.get(key) and not has_token:
            settings[key] = f"{len(settings[key])}, shown only with the token"
    return settings
