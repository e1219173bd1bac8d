"""Topology files. The format is told from the content, since downloads often lose their extension.

Each format has a module with a function that returns a `Draft`. A reader hands the nodes and links that it
finds to a `Builder`, which reads their attributes, names them, and notes what it had to assume or ignore.
Text that matches no format goes to `tables`, which refuses it if it could mean two networks.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from topologies.draft import Draft
from topologies.errors import InputError
from topologies.readers.adjacency import read_with_dictionaries
from topologies.readers.containerlab import read_containerlab
from topologies.readers.dot import read_dot
from topologies.readers.generated import read_brite, read_gtitm
from topologies.readers.gexf import read_gexf
from topologies.readers.gml import read_gml
from topologies.readers.graph6 import read_graph6
from topologies.readers.graphml import read_graphml
from topologies.readers.json_graphs import read_json
from topologies.readers.pajek import read_pajek
from topologies.readers.rocketfuel import read_cch, read_intra
from topologies.readers.sndlib import read_sndlib_native, read_sndlib_xml
from topologies.readers.tables import read_table
from topologies.readers.xml_tree import parse_xml
from topologies.text import read_text

__all__ = ["read_file"]

_Reader = Callable[[str, str], Draft]  # it takes the text, and the file's name for messages

_MEGABYTES = 64
_EXPECTED = "expected GML, GraphML, SNDlib, DOT, an edge list or another format that docs/topologies.md lists"
_CONVERT = "which is not read; convert it to GraphML or an edge list"
# These patterns have atomic groups, because Python before 3.11.5 gets possessive quantifiers wrong.
_LEADING_COMMENTS = re.compile(r"(?>(?:\s+|(?:#|%|//).*|/\*(?s:.*?)\*/)*)")

# These formats are not read. Each has a pattern for the start of the file, so that the error can name it.
_REFUSED = (
    (r"\A(<!doctype html|<html)", "a web page; download the raw file instead"),
    (r"\Aversion https://git-lfs", "a Git LFS pointer; fetch the file itself with `git lfs pull`"),
    (r"^(from|import) mininet\b", "a Mininet script; give it a name that ends in .py"),
    (r"\A\* GraphBase graph", "GT-ITM's GraphBase form; convert it with GT-ITM's sgb2alt"),
    (r"\A%%MatrixMarket", f"a Matrix Market file, {_CONVERT}"),
    (r"^p (edge|sp|max|min|col) \d+ \d+", f"a DIMACS graph, {_CONVERT}"),
    (r"^LEDA\.GRAPH", f"a LEDA graph, {_CONVERT}"),
    (r"\Adl[\s,]+n ?=", f"a UCINET DL file, {_CONVERT}"),
    (r"^\$ns (duplex|simplex)-link ", f"an ns-2 script, {_CONVERT}"),
    (r"^[ \t]*submodules:", f"an OMNeT++ NED file, {_CONVERT}"),
    (r"^\d+\|\d+\|-1(\|\w+)?$", f"CAIDA's list of AS relationships, {_CONVERT}"),
    (r"\\begin\{tikzpicture\}", "a LaTeX drawing; write the graph itself, as GraphML"),
    (r"\A(╙|╟|\+--) ?─*", "NetworkX's drawing in text; write the graph itself, as GraphML"),
)

# Each reader has its file extensions, and a pattern for the text that follows any leading comments.
_FORMATS: tuple[tuple[_Reader, tuple[str, ...], str], ...] = (
    (read_json, (".json", ".mn"), r"\A\{"),
    (read_sndlib_native, (), r"^\?SNDlib|^[ \t]*NODES[ \t]*\([ \t)]*(#.*)?$"),
    (read_dot, (".dot", ".gv"), r'\A(strict\s+)?(di)?graph\b\s*("[^"]*"|[\w.]+)?\s*(//.*\s*)*\{'),
    (read_gml, (".gml",), r"^[ \t]*graph\s*\["),
    (read_brite, (".brite",), r"\ATopology:\s*\("),
    (read_gtitm, (), r"\AGRAPH\s*\(#nodes"),
    (read_pajek, (), r"\A\*(network|vertices)\b"),
    (read_graph6, (".g6", ".s6"), r"\A>>(graph|sparse)6<<"),
    (read_cch, (".cch",), r"\A\d+\s+@\S*\s[^>\n]*->"),
    (read_intra, (".intra",), r"\A(?=\S*,\+|\S+[ \t]+\S*,\+)(\S*\d[ \t]+){2}[\d.]+[ \t]*$"),
    (read_with_dictionaries, (), r"""\A(?>(.*\d[ \t]*\n\s*)*)[^{\n]+[ \t,;|]\{(\}|['"\d].*:.*\})[ \t]*$"""),
)


def read_file(path: Path) -> Draft:
    text, guess = read_text(path, _MEGABYTES, unpack=True)
    draft = _read(text, str(path))
    if guess:
        draft.notes.append(guess)
    return draft


def _read(text: str, source: str) -> Draft:
    name = re.sub(r"\.(gz|bz2)$", "", Path(source).name.lower())
    suffix = Path(name).suffix
    start = text.lstrip()[:65536]
    if not start:
        raise InputError(f"{source}: the file is empty; {_EXPECTED}")
    for pattern, what in _REFUSED:
        if re.search(pattern, start, re.I | re.M):
            raise InputError(f"{source}: this is {what}")
    if start.startswith("<"):
        return _read_xml(text, source)
    content = _LEADING_COMMENTS.sub("", start, count=1)
    by_content = (read for read, _, pattern in _FORMATS if re.search(pattern, content, re.I | re.M))
    by_name = (read for read, suffixes, _ in _FORMATS if suffix in suffixes)
    if read := next(by_content, None) or next(by_name, None):
        return read(text, source)
    if re.search(r"""^[ \t]*["']?topology["']? *:""", start, re.I | re.M):
        if ".clab." in name or re.search(r"""\bendpoints?["']? *:""", text):
            return read_containerlab(text, source)
        raise InputError(f"{source}: this is a scenario, not a topology; `backstop check` reads it")
    if suffix in (".graphml", ".gexf", ".xml", ".yaml", ".yml"):
        raise InputError(f"{source}:1: not a topology; {_EXPECTED}")
    return read_table(text, source, suffix)


def _read_xml(text: str, source: str) -> Draft:
    root = parse_xml(text, source)
    readers = {"graphml": read_graphml, "gexf": read_gexf, "network": read_sndlib_xml}
    if root.tag not in readers:
        expected = "<graphml>, <gexf> or SNDlib's <network>"
        raise InputError(f"{source}:{root.line}: expected {expected}, not <{root.tag}>")
    return readers[root.tag](root, source)
