"""A program that runs a Mininet `--custom` script and saves its topology in MiniEdit's form.

Arguments: the script, what `mn` would take as `--topo` (or nothing), and the file for the answer.
"""

from __future__ import annotations

import json
import runpy
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

_MODULE = "mininet_custom"  # not __main__, under which a script would start its network


class _Unusable(Exception):
    pass


def _numeric(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _build(script: str, choice: str) -> Any:
    sys.argv = [script]
    sys.path.insert(0, str(Path(script).resolve().parent))
    defined = runpy.run_path(script, run_name=_MODULE)
    classes = {
        name: value
        for name, value in defined.items()
        if isinstance(value, type) and value.__module__ == _MODULE and hasattr(value, "addSwitch")
    }
    offered = defined.get("topos") or classes
    if not offered:
        raise _Unusable("it defines neither `topos` nor a Topo class, as `mn --custom` needs")
    name, *arguments = choice.split(",")
    if not name and len(offered) == 1:
        [name] = offered
    if name not in offered:
        raise _Unusable(f"choose one of its topologies ({', '.join(offered)}), as in {script}:{min(offered)}")
    pairs = [argument.split("=", 1) for argument in arguments]
    named = {pair[0]: _numeric(pair[1]) for pair in pairs if len(pair) == 2}
    return offered[name](*(_numeric(pair[0]) for pair in pairs if len(pair) == 1), **named)


def _describe(topo: Any) -> dict[str, Any]:
    def entries(names: list[str]) -> list[dict[str, Any]]:
        return [{"opts": {**topo.nodeInfo(name), "hostname": name}} for name in names]

    # By port, which is the order in which the controller tells parallel links apart.
    links = sorted(topo.links(withInfo=True), key=lambda link: (sorted(link[:2]), _low_port(link[2])))
    return {
        "switches": entries(topo.switches()),
        "hosts": entries(topo.hosts()),
        "links": [
            {"src": a, "dest": b, "opts": options, "ports": [options["port1"], options["port2"]]}
            for a, b, options in links
        ],
    }


def _low_port(options: dict[str, Any]) -> int:
    return options["port1" if options["node1"] < options["node2"] else "port2"]


def _main(script: str, choice: str, answer: str) -> None:
    try:
        document = _describe(_build(script, choice))
    except _Unusable as error:
        document = {"error": f"{script}: {error}"}
    except SyntaxError as error:
        document = {"error": f"{error.filename}:{error.lineno}: not valid Python 3: {error.msg}"}
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == script
        ]
        place = f"{script}:{lines[-1]}" if lines else script
        document = {"error": f"{place}: the script failed: {type(error).__name__}: {error}"}
    Path(answer).write_text(json.dumps(document, default=str))


if __name__ == "__main__":
    _main(*sys.argv[1:])
