"""The reference covers every key, and its examples load."""

import re
from pathlib import Path

import pytest

from placement.scenario_file import load_scenario
from placement.scenario_file.grammar import schema
from placement.scenario_file.reference import with_tables

PAGE = (Path(__file__).parents[3] / "docs/scenario.md").read_text(encoding="utf-8")


def test_the_tables_are_the_grammars():
    assert with_tables(PAGE) == PAGE, "run python -m placement.scenario_file.reference"
    assert with_tables(PAGE.replace("| `vlan` |", "| `gone` |")) == PAGE


def test_every_key_is_described():
    parts = [schema()]
    for part in parts:
        values = part.values() if isinstance(part, dict) else part
        parts += [value for value in values if isinstance(value, dict | list)]
    keys = {key for part in parts if isinstance(part, dict) for key in part.get("properties", ())}
    assert {key for key in keys if f"`{key}`" not in PAGE} == set()


@pytest.mark.parametrize(
    "example", re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL), ids=lambda text: len(text)
)
def test_examples_load(example, tmp_path):
    (tmp_path / "s.yaml").write_text(example, encoding="utf-8")
    scenario = load_scenario(tmp_path / "s.yaml")
    assert scenario.network.servers or scenario.discovery.node.cpu
