"""What is generated from the grammar: the JSON Schema, and the tables of keys in docs/scenario.md.

After changing the grammar, run `python -m placement.scenario_file.reference` in the checkout.
"""

from __future__ import annotations

import json
import re
from pathlib import Path

from placement.scenario_file.grammar import SCENARIO, schema
from placement.scenario_file.shapes import ListOf, Named, Record, Shape

_TABLE = re.compile(r"(<!-- keys: ?(\S*) -->\n).*?(<!-- end -->)", re.DOTALL)


def with_tables(page: str) -> str:
    """The page with a fresh table between each `<!-- keys: chains.match -->` and its `<!-- end -->`."""
    return _TABLE.sub(lambda found: found[1] + _table(_record(found[2])) + found[3], page)


def _record(path: str) -> Record:
    record = SCENARIO
    for key in filter(None, path.split(".")):
        shape: Shape = record.keys[key][0]
        while isinstance(shape, ListOf | Named):
            shape = shape.entry
        assert isinstance(shape, Record), f"{path} has no keys"
        record = shape
    return record


def _table(record: Record) -> str:
    rows = [
        f"| `{key}` | {about}{' Required.' if key in record.required else ''} |\n"
        for key, (_, about) in record.keys.items()
        if not key.endswith(("mtbf", "mttr"))  # they go with every availability, as the page says once
    ]
    return "".join(["| Key | Meaning |\n|---|---|\n", *rows])


if __name__ == "__main__":
    Path(__file__).with_name("scenario.schema.json").write_text(json.dumps(schema(), indent=1) + "\n")
    page = Path("docs/scenario.md")
    page.write_text(with_tables(page.read_text(encoding="utf-8")), encoding="utf-8")
