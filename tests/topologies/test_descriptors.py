"""A descriptor for an NFV orchestrator is named as such, whichever reader it is given to."""

import re

import pytest

from backstop import load_scenario
from backstop.studies.experiments.file import load_experiment
from placement.model.plan_file import load_plan
from topologies import load_topology
from topologies.errors import InputError

DESCRIPTORS = [
    ("OSM", "nsd:nsd-catalog:\n  nsd:\n    - id: guarded-web\n"),
    ("OSM", "# Licence\n---\nvnfd:\n  id: wall\n"),
    ("OSM", '{\n  "nsd": {"nsd": [{"id": "web"}]}}'),
    ("TOSCA", "description: A wall\ntosca_definitions_version: tosca_simple_yaml_1_2\n"),
    ("TOSCA", '{"description": "x", "tosca_definitions_version": "tosca_simple_yaml_1_2"}'),
]


@pytest.mark.parametrize("load", [load_topology, load_scenario, load_experiment, load_plan])
@pytest.mark.parametrize(("kind", "text"), DESCRIPTORS)
def test_each_reader_says_what_it_is(tmp_path, load, kind, text):
    (tmp_path / "service.yaml").write_text(text)
    with pytest.raises(InputError, match=f"{kind} descriptor.*backstop init"):
        load(tmp_path / "service.yaml")


def test_the_advice_works_and_a_function_may_be_called_nsd(tmp_path):
    file = tmp_path / "s.yaml"
    file.write_text(DESCRIPTORS[0][1])
    with pytest.raises(InputError) as raised:
        load_scenario(file)
    chains = re.search("`(chains: .*)`", str(raised.value))[1]
    file.write_text(f"topology: ring/4\nfunctions:\n  fw:\n  nat:\n  nsd:\n    cpu: 2\n{chains}")
    assert load_scenario(file).chains["web"].through == ("fw", "nat")
