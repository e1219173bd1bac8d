"""The scenario file: one YAML file that says what exists and what is wanted. See docs/scenario.md.

A file is read in three steps. `document` turns YAML into a tree of text with line numbers. `grammar` lists
every key with its shape, and the shapes convert the text. `loader` then builds the model from the sections
(`topology`, `services`, `chains`, `strategy`). Each step adds its mistakes to one `Problems`, so that the
user sees all of them at once.
"""

from placement.scenario_file.chains import chain_definition
from placement.scenario_file.loader import (
    default_scenario,
    load_scenario,
    parse_chain,
    parse_function,
    parse_scenario,
    require_network,
)
from placement.scenario_file.services import function_definition

__all__ = [
    "chain_definition",
    "default_scenario",
    "function_definition",
    "load_scenario",
    "parse_chain",
    "parse_function",
    "parse_scenario",
    "require_network",
]
