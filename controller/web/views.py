"""Chains and instances as the API shows them: in the words of a scenario file."""

from __future__ import annotations

from typing import Any

from controller.web.cache import Deployed
from placement.model.scenario import Chain, Match
from placement.scenario_file import chain_definition
from placement.scenario_file.chains import match_definition

__all__ = ["chain_view", "definition", "instance_views"]

# What each kind is configured with. A `command` is left out on purpose: it may hold a password.
_SETTINGS = {"firewall": ("policy", "rules"), "ids": ("signatures",), "shaper": ("rate",)}
_NEED_TOKEN = ("rules", "signatures")


def chain_view(name: str, deployed: Deployed, status: dict[str, Any]) -> dict[str, Any]:
    return {
        "definition": definition(deployed.scenario.chains[name]),
        "plan": deployed.plan and deployed.plan["chains"].get(name),
        "status": status["chains"].get(name),
    }


def definition(chain: Chain) -> dict[str, Any]:
    """A chain as a scenario writes it, so that it can be edited and PUT back."""
    always = (
        "bandwidth",
        "priority",
        "ordered",
        "reduced_capacity",
    )  # clients read these even at their defaults
    written = chain_definition(chain)
    return written | {key: getattr(chain, key) for key in always} | {"match": written.get("match", {})}


def instance_views(
    name: str, deployed: Deployed, status: dict[str, Any], running: dict[str, Any], has_token: bool
) -> dict[str, Any]:
    """A chain's instances, stage by stage. `running` is what they really run, which the file may not say."""
    if not deployed.plan or not (placed := deployed.plan["chains"].get(name)):
        return {}
    now = status["chains"].get(name, {})
    in_use = [first for route in now.get("routes") or [now] for first in route.get("instances", ())]
    active = {member for first in in_use for member in (first, *placed["pools"].get(first, ()))}
    views = {}
    for instance in (instance for stage in placed["stages"] for instance in stage):
        planned, found = deployed.plan["instances"][instance], running.get(instance, {})
        views[instance] = {
            "function": planned["function"],
            "node": planned["node"],
            "role": "active" if instance in active else "standby",
            "ports": found.get("ports"),
            "settings": _settings(found["definition"], has_token) if found.get("definition") else None,
        }
    return views


def _settings(function: dict[str, Any], has_token: bool) -> dict[str, Any]:
    keys = ("kind", *_SETTINGS.get(function["kind"], ()), "fail_open")
    settings = {key: function[key] for key in keys if key in function}
    if "rules" in settings:
        settings["rules"] = [
            {"action": rule["action"], **match_definition(Match(**rule["match"]))}
            for rule in settings["rules"]
        ]
    for key in _NEED_TOKEN:
        if settings.get(key) and not has_token:
            settings[key] = f"{len(settings[key])}, shown only with the token"
    return settings
