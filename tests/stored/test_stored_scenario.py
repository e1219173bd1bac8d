"""A version 1 scenario means what it did. scenario-1.json is how the release stored scenario-1.yaml."""

from pathlib import Path

from pydantic import TypeAdapter

from placement.model.classifiers import precedence
from placement.model.scenario import Scenario
from placement.scenario_file import load_scenario

HERE = Path(__file__).parent


def test_it_equals_the_stored_one_so_that_a_restart_sees_no_change():
    stored = TypeAdapter(Scenario).validate_json((HERE / "scenario-1.json").read_bytes())
    assert load_scenario(HERE / "scenario-1.yaml") == stored


def test_its_chains_keep_their_rule_priorities():
    chains = load_scenario(HERE / "scenario-1.yaml").chains
    assert {name: precedence(chain) for name, chain in chains.items()} == {
        "web": 64,
        "rest": 0,
        "local": 1818,
    }
