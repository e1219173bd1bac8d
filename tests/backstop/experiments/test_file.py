"""The experiment file."""

from pathlib import Path

import pytest

from backstop.studies.experiments.file import load_experiment
from topologies.errors import InputError

LEAST = """\
topology: ring/4
functions: [fw]
services: {web: {through: [fw]}}
workload: {load: 2}
"""


def loaded(tmp_path, text):
    (tmp_path / "e.yaml").write_text(text)
    return load_experiment(tmp_path / "e.yaml").runs


def test_a_sweep_makes_every_combination_with_the_seed_changing_fastest(tmp_path):
    sweep = (
        "sweep: {load: [1, 5], target: [99%, 0.999], topology: [ring/3, nsfnet], strategy: [auto, random],"
    )
    runs = loaded(tmp_path, LEAST + sweep + " seed: [2-3, 9]}")
    assert [run.number for run in runs] == list(range(1, 49))
    assert [run.scenario.placement.seed for run in runs[:4]] == [2, 3, 9, 2]
    last = runs[-1]
    assert (last.load, last.warm_up, len(last.mix.ends), last.scenario.placement.strategy) == (
        5,
        15,
        14,
        "random",
    )
    assert [run.mix.services[0].template.availability for run in (runs[0], last)] == [0.99, 0.999]


def test_five_seeds_unless_the_file_gives_one(tmp_path):
    assert len(loaded(tmp_path, LEAST)) == 5
    assert [run.scenario.placement.seed for run in loaded(tmp_path, LEAST + "placement: {seed: 7}")] == [7]


def test_the_example_draws_on_sndlibs_demands():
    demands = load_experiment(Path("docs/examples/online.yaml")).runs[0].mix.demands
    assert len(demands) == 66 and demands["Gdansk", "Bydgoszcz"] == 195


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("topology", "version: 2\nnovel: 1\ntopology", "e.yaml:1: this experiment is version 2"),
        ("services", "chains", "e.yaml:3: this is a scenario"),
        ("topology: ring/4", "", "topology: give `from`"),
        ("ring/4", "rnig/4", "e.yaml:1: topology.from: .*did you mean 'ring/4'"),
        ("ring/4", "grid/1x1", "at least two nodes"),
        ("functions: [fw]", "functions: {fw: {cpu: lots}}", "e.yaml:2: functions.fw.cpu"),
        ("through: [fw]", "through: [fww]", "e.yaml:3: services.web.through: unknown function 'fww'"),
        ("[fw]}", "[fw], bandwidth: [9, 1]}", "e.yaml:3: services.web.bandwidth: expected one rate"),
        ("{web: {through: [fw]}}", "{}", "e.yaml:3: services: name at least one"),
        ("load: 2", "arrivals: 5", "e.yaml:4: workload: `load` is missing"),
        ("load: 2", "load: 0", "e.yaml:4: workload.load"),
        ("load: 2", "laod: 2", "did you mean 'load'"),
        ("2}", "2, demands: true}", "e.yaml:4: workload.demands: the topology ring/4 has none"),
        ("2}", "2, ends: [nowhere, else]}", "e.yaml:4: workload.ends: unknown node"),
        ("2}", "2}\nsweep: {seed: [1-3, 3]}", "e.yaml:5: sweep.seed: a value is listed twice"),
        ("2}", "2}\nsweep: {seed: 5-1}", "e.yaml:5: sweep.seed: expected a rising range"),
        ("2}", "2}\nsweep: {load: []}", "e.yaml:5: sweep.load: the list is empty"),
        ("2}", "2}\nsweep: {seed: 1-60000, load: [1, 2]}", "120000 runs"),
        ("2}", "2}\nsweep: {topology: [ring/3, gone.gml]}", "e.yaml:5: .*gone.gml: no such file"),
        ("2}", "2}\nsweep: {strategy: 'mine.py:run'}", "e.yaml:5: sweep.strategy: unknown strategy"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, LEAST.replace(old, new))
