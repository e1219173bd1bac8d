"""Files as a release wrote them. They are never rewritten: a change of format adds a migration and a file."""

import json
from pathlib import Path

from controller.runtime.store import StateFile, encode
from placement.analysis.checker import check
from placement.model.plan_file import load_plan, plan_to_json

HERE = Path(__file__).parent


def holds(new, old):
    """Whether all of `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_a_version_1_plan_opens_whole():
    plan = load_plan(HERE / "plan-1.json")
    assert holds(plan_to_json(plan), json.loads((HERE / "plan-1.json").read_text()))
    assert plan.chains["office"].routes[0].path == ("branch", "upper", "centre")


def test_version_1_state_opens_whole():
    intent = StateFile(HERE / "state-1.json").load()
    assert holds(json.loads(encode(intent)), json.loads((HERE / "state-1.json").read_text()))
    assert (list(intent.edits), intent.drained) == (["dns"], {"server:upper"})
    assert check(intent.scenario, intent.plan) == check(intent.scenario, intent.home) == []
