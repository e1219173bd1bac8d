"""One moment of a run, saved as a scenario and a plan that the lab can run.

Each chain gets a UDP port of its own to match. A strategy that reaches its time limit may choose differently
when the run is played again.
"""

from __future__ import annotations

import json
from pathlib import Path

from backstop.output import write_text
from backstop.studies.experiments.file import value_of, with_value
from backstop.studies.experiments.online import Moment
from backstop.studies.experiments.workload import chain_entry
from placement.model.plan_file import plan_to_json
from placement.registry import BUILT_IN
from placement.scenario_file.document import Item, to_yaml
from topologies.errors import InputError
from topologies.sources import file_of

__all__ = ["FILES", "save_moment"]

FILES = ("scenario.yaml", "plan.json")


def save_moment(folder: Path, moment: Moment, document: Item, origin: Path) -> None:
    """`document` holds the experiment's topology and functions, whose paths are relative to `origin`."""
    topology, functions = value_of(document, "topology"), value_of(document, "functions")
    assert topology and functions, "an experiment that was read has both"
    source = value_of(topology, "from")
    if source and source.text and (found := file_of(source.text.strip(), origin)):
        topology = with_value(topology, "from", Item(0, str(found[0].resolve()), plain=False))
    if functions.pairs:
        pairs = [pair._replace(value=_with_command(pair.value, moment, pair.key)) for pair in functions.pairs]
        functions = Item(0, pairs=pairs)
    placement = moment.scenario.placement
    # Other people's machines would not know a strategy of the user's own. The plan names it.
    known = {"strategy": placement.strategy, **placement.options} if placement.strategy in BUILT_IN else {}
    chains = enumerate(moment.scenario.chains.values())
    scenario = {
        "version": 1,
        "topology": topology,
        "functions": functions,
        "chains": {chain.name: chain_entry(chain, position) for position, chain in chains},
        "placement": {**known, "objective": placement.objective, "seed": placement.seed},
    }
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot write: {error.strerror}") from None
    write_text(folder / FILES[0], to_yaml(scenario))
    write_text(folder / FILES[1], json.dumps(plan_to_json(moment.plan), indent=2) + "\n")


def _with_command(function: Item, moment: Moment, name: str) -> Item:
    """The command as it was read, where paths such as ./mine have become absolute."""
    read = moment.scenario.functions.get(name)
    if not read or not read.command:
        return function
    return with_value(
        function, "command", Item(0, items=[Item(0, word, plain=False) for word in read.command])
    )
