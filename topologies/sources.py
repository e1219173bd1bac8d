"""Topologies from a file, a name or a NetworkX graph."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from topologies.collector import collector_paused
from topologies.draft import Draft
from topologies.errors import InputError
from topologies.hints import nearest
from topologies.network import Network

__all__ = ["file_of", "from_networkx", "load_topology", "read_source"]

Defaults = Mapping[str, Any] | None


def load_topology(
    source: str | os.PathLike[str],
    *,
    node_defaults: Defaults = None,
    link_defaults: Defaults = None,
    run_scripts: bool = False,
) -> Network:
    """Read a topology file, or make the network that has a name such as `nsfnet` or `fat-tree/4`.

    The defaults are fields of `Node` and `Link`, for whatever the source does not state. They are plain
    numbers, in Mbit/s, ms and hours. A Mininet script is read only with `run_scripts`, since that runs it.

    >>> len(load_topology("ring/6", node_defaults={"cpu": 8}).servers)
    6
    """
    name = os.fspath(source)
    return _network(read_source(name, Path(), run_scripts), name, node_defaults, link_defaults)


def from_networkx(graph: Any, *, node_defaults: Defaults = None, link_defaults: Defaults = None) -> Network:
    """The network of any NetworkX graph. Its attributes are read as those of a topology file are."""
    from topologies.readers.node_link import read_graph

    return _network(read_graph(graph), "the graph", node_defaults, link_defaults)


@collector_paused()
def _network(draft: Draft, source: str, node_defaults: Defaults, link_defaults: Defaults) -> Network:
    try:
        return draft.network(node_defaults or {}, link_defaults or {})
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def file_of(source: str, folder: Path) -> tuple[Path, str] | None:
    """The file that `source` names, if there is one, and what follows a script's name after a colon."""
    script, colon, choice = source.partition(".py:")
    # Text is read with composed accents, but a file copied from macOS may have them apart.
    spellings = (source, source.replace("\\", "/"), unicodedata.normalize("NFD", source))
    for name in (*spellings, *([script + ".py"] if colon else [])):
        path = folder / os.path.expanduser(name)
        if os.path.exists(path) and not os.path.isdir(path):
            return path, choice
    return None


def read_source(source: str, folder: Path, run_scripts: bool) -> Draft:
    """Read the file `source` in `folder`. If there is no such file, `source` is the name of a network."""
    # The readers are imported here, because every user of the network model imports this module.
    from topologies.catalogue import FAMILIES, named
    from topologies.mininet_scripts.parent import read_script
    from topologies.readers import read_file

    if found := file_of(source, folder):
        path, choice = found
        if path.suffix.lower() == ".py":
            return read_script(path, choice, run_scripts)
        with collector_paused():
            return read_file(path)
    if draft := named(source):
        return draft
    path = folder / source
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; name a topology file")
    raise InputError(f"{path}: no such file, and no network of that name; {_advice(source, path, FAMILIES)}")


def _advice(source: str, path: Path, families: Collection[str]) -> str:
    family = re.split("[/,]", source)[0]
    if (close := nearest(family, families)) and close != family:
        return f"did you mean {close + source.removeprefix(family)!r}?"
    with suppress(OSError, ValueError):
        if close := nearest(path.name, sorted(os.listdir(path.parent))[:2000]):
            return f"did you mean {str(Path(source).with_name(close))!r}?"
    return "names look like nsfnet, sndlib/germany50, topozoo/Abilene, fat-tree/4 or tree,2,2"
