"""Rules, matches and flows as short text."""

from __future__ import annotations

from typing import Any

from controller.model.flows import ALWAYS, Action, Bucket, Fields, Group, port_text
from controller.rules import pipeline
from controller.rules.users_app import APP_TABLE
from placement.model.scenario import Match
from placement.scenario_file.chains import match_definition

TABLE_NAMES = {
    pipeline.PORTS: "ports",
    pipeline.CLASSIFY: "classify",
    pipeline.PLAIN: "plain",
    pipeline.HOPS: "hops",
    pipeline.HASH: "hash",
    pipeline.LANES: "lanes",
    APP_TABLE: "app",
}


def match_text(match: Match) -> str:
    return ", ".join(f"{key} {value}" for key, value in match_definition(match).items()) or "any packet"


def fields_text(match: Fields) -> str:
    return ",".join(f"{name}={_value(name, value)}" for name, value in match) or "any"


def _value(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return "/".join(part if isinstance(part, str) else f"{part:#06x}" for part in value)
    if name == "in_port":
        return port_text(value)
    return f"{value:#06x}" if name in ("eth_type", "vlan_vid") else str(value)


def actions_text(actions: tuple[Action, ...], goto: int | None = None) -> str:
    def one(name: str, value: Any) -> str:
        if name in ("ct", "hash", "report_above"):
            return f"{name}:{value}"
        if name == "group":
            return group_text(value)
        return f"output:{port_text(value)}" if name == "output" else f"set:{name}={value}"

    onward = [] if goto is None else [f"goto:{TABLE_NAMES[goto]}"]
    return ",".join([*(one(*action) for action in actions), *onward]) or "drop"


def group_text(group: Group) -> str:
    return f"{group.kind}({' | '.join(map(_bucket, group.buckets))})"


def _bucket(bucket: Bucket) -> str:
    if isinstance(bucket.watch, int):
        return f"if port {port_text(bucket.watch)} is live: {actions_text(bucket.actions)}"
    return ("else: " if bucket.watch == ALWAYS else "") + actions_text(bucket.actions)
