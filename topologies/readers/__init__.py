"""Topology files. The format is told from the content, since downloads often lose their extension."""

from __future__ import annotations

import json
import re
from pathlib import Path

from topologies.draft import Draft
from topologies.errors import InputError
from topologies.readers.edge_list import read_edge_list
from topologies.readers.gml import read_gml
from topologies.readers.graphml import read_graphml
from topologies.readers.miniedit import read_miniedit
from topologies.readers.node_link import read_node_link
from topologies.readers.sndlib import read_sndlib_native, read_sndlib_xml
from topologies.readers.xml_tree import parse_xml
from topologies.text import MAX_DEPTH, read_text

__all__ = ["read_file"]

_MEGABYTES = 64
_FORMATS = "GML, GraphML, SNDlib, node-link JSON, MiniEdit, a CSV edge list or a Mininet script"


def read_file(path: Path) -> Draft:
    text, guess = read_text(path, _MEGABYTES)
    draft = _read(text, str(path), path.suffix.lower())
    if guess:
        draft.notes.append(guess)
    return draft


def _read(text: str, source: str, suffix: str) -> Draft:
    start = text.lstrip()[:65536]
    if not start:
        raise InputError(f"{source}: the file is empty; expected {_FORMATS}")
    if re.match(r"<!doctype html|<html", start, re.I):
        raise InputError(f"{source}: this is a web page; download the raw file instead")
    if start.startswith("version https://git-lfs"):
        raise InputError(f"{source}: this is a Git LFS pointer; fetch the file itself with `git lfs pull`")
    if start.startswith("<"):
        root = parse_xml(text, source)
        if root.tag not in ("graphml", "network"):
            raise InputError(
                f"{source}:{root.line}: expected <graphml> or SNDlib's <network>, not <{root.tag}>"
            )
        return read_graphml(root, source) if root.tag == "graphml" else read_sndlib_xml(root, source)
    if start.startswith("{") or suffix in (".json", ".mn"):
        return _read_json(text, source)
    if re.search(r"^\?SNDlib|^[ \t]*NODES[ \t]*\(", start, re.I | re.M):
        return read_sndlib_native(text, source)
    if suffix == ".gml" or re.search(r"^[ \t]*graph\s*\[", start, re.I | re.M):
        return read_gml(text, source)
    if re.search(r"^topology *:", start, re.I | re.M):
        raise InputError(f"{source}: this is a scenario, not a topology; `backstop check` reads it")
    if suffix in (".graphml", ".xml", ".yaml", ".yml"):
        raise InputError(f"{source}:1: not a topology; expected {_FORMATS}")
    return read_edge_list(text, source)


def _read_json(text: str, source: str) -> Draft:
    too_deep = InputError(f"{source}: nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        # Numbers stay text, as in the other formats, until it is known what they measure.
        document = json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}:{error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise too_deep from None
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_DEPTH):
        children = (each.values() if isinstance(each, dict) else each for each in level)
        level = [child for each in children for child in each if isinstance(child, dict | list)]
    if level:
        raise too_deep
    keys = {key.lower() for key in document} if isinstance(document, dict) else set()
    if "nodes" in keys:
        return read_node_link(document, source)
    if "switches" in keys:
        return read_miniedit(document, source)
    raise InputError(f'{source}: expected an object with "nodes" (node-link JSON) or "switches" (MiniEdit)')
