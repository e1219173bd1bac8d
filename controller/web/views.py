"""Chains and instances as the API shows them: in the words of a scenario file."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from controller.web.mirror import Deployed
from placement.model.scenario import Chain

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
    fields = {key: value for key, value in asdict(chain).items() if value is not None}
    for key in ("name", "source", "target"):
        del fields[key]
    return {
        "from": chain.source_hosts or chain.source,
        "to": chain.target_hosts or chain.target,
        **{key: value for key, value in fields.items() if not key.startswith(("source_", "target_"))},
        "match": _match(fields["match"]),
    }


def _match(fields: dict[str, Any]) -> dict[str, Any]:
    written = {key: value for key, value in fields.items() if value is not None}
    for key in ("src_port", "dst_port"):
        if last := written.pop(f"{key}_last", None):
            written[key] = f"{written[key]}-{last}"
    return written


def instance_views(
    name: str, deployed: Deployed, status: dict[str, Any], running: dict[str, Any], has_token: bool
) -> dict[str, Any]:
    """A chain's instances, stage by stage. `running` is what they really run, which the file may not say."""
    if not deployed.plan or not (placed := deployed.plan["chains"].get(name)):
        return {}
    in_use = status["chains"].get(name, {}).get("instances", ())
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
            {"action": rule["action"], **_match(rule["match"])} for rule in settings["rules"]
        ]
    for key in _NEED_TOKEN:
        if settings.get(key) and not has_token:
            settings[key] = f"{len(settings[key])}, shown only with the token"
    return settings
