"""Files with a table of nodes and a table of links, told apart by titles, by headers or by counts."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

from topologies.draft import Draft, some
from topologies.readers.attributes import field_of
from topologies.readers.builder import Builder
from topologies.readers.edge_list import TableLink, add_links, links_in
from topologies.readers.rows import Row, column_names, end_columns, word
from topologies.text import tidy_name

__all__ = ["read_sections"]

_TITLE = re.compile(
    r"[\[*<= -]*(?:(?:list|number) of )?"
    r"(?:(?P<nodes>nodes?|vertices|routers?|switches)|(?P<links>links?|edges?|arcs)"
    r"|(?P<other>demands|flows|requests|traffic|chains|services|sfcs|vnfs|functions))"
    r"(?: (?:list|section|table))?[\]>*= -]*"
    r"(?:[:( ]*(?<=\W)(?P<count>\d{1,9}) ?\)?:?|:(?P<columns>.*)|\((?P<bracketed>.*)\):?)?",
    re.I,
)
_NODE_KEY = re.compile("(node|router|switch|site)?(id|name|label)?")
_NODE_COLUMNS = {"name", "label", "x", "y", "lat", "latitude", "lon", "longitude", "mem", "memory", "type"}
_REPETITA = ["label", "src", "dest", "weight", "bw", "delay"]


@dataclass
class _Section:
    """The rows under one title."""

    kind: str  # nodes, links or other; empty before the first title
    line: int
    rows: list[Row] = field(default_factory=list)
    count: int | None = None  # how many nodes or links the file announces

    @property
    def data(self) -> list[Row]:
        return [row for row in self.rows if not row.comment]


def read_sections(rows: list[Row], separator: str, builder: Builder) -> Draft | None:
    """Return None if the rows are one plain table."""
    sections = _by_titles(rows, builder) or _by_lone_hash(rows) or _by_counts(rows, builder)
    if not sections:
        return None
    links: list[TableLink] = []
    for section in sections:
        if section.kind == "nodes":
            _add_nodes(section, builder)
        elif section.kind == "links":
            links += _links(section, separator, builder)
        elif section.data:
            builder.unused.append(
                f"not used: {some(len(section.data), 'row')} from line {section.data[0].line}"
            )
    if builder.nodes:
        keys = _keys(links, builder)
        for line, a, b, attributes in links:
            builder.link(keys.get(a, a), keys.get(b, b), attributes, line)
    else:
        add_links(links, builder)
        for section in sections:
            if section.kind == "nodes" and section.count not in (None, len(builder.nodes)):
                _check_linked_nodes(section, builder)
    return builder.finish(builder.has_opposites())


def _key_column(cells: list[str]) -> int | None:
    """Which column names the nodes, if these cells could be the header of a table of nodes."""
    keys = [n for n, text in enumerate(map(word, cells)) if text and _NODE_KEY.fullmatch(text)]
    return min(keys, key=lambda n: not word(cells[n]).endswith("id"), default=None)


def _is_node_header(cells: list[str]) -> bool:
    if (key := _key_column(cells)) is None or end_columns(cells):
        return False
    return any(
        word(cell) in _NODE_COLUMNS or field_of("node", cell) for cell in cells[:key] + cells[key + 1 :]
    )


def _by_titles(rows: list[Row], builder: Builder) -> list[_Section] | None:
    """Split at titles such as `[links]`, `NODES 14` or `# nodes: id cpu`, and at tables' headers."""
    sections = [_Section("", 1)]
    announced = False
    for row in rows:
        current = sections[-1]
        text = " ".join(row.cells)
        title = _TITLE.fullmatch(text) if len(text) < 200 else None
        # A title with a count must be plural, because `router 1` is a link.
        if title and (row.comment or not title["count"] or re.search(r"s\b", text, re.I)):
            kind = next(kind for kind in ("nodes", "links", "other") if title[kind])
            names = column_names(title["columns"] or title["bracketed"] or "")
            header = [Row(row.line, names, comment=True)] if names else []
            sections.append(_Section(kind, row.line, header, int(title["count"]) if title["count"] else None))
            announced |= bool(title["count"]) and not row.comment
        elif current.kind != "nodes" and not row.comment and _is_node_header(row.cells):
            sections.append(_Section("nodes", row.line, [row]))
        elif (
            current.kind == "nodes"
            and current.rows
            and not re.search(r"\d{2}|\b\d", text)
            and end_columns(row.cells)
        ):
            sections.append(_Section("links", row.line, [row]))
        else:
            current.rows.append(row)
    filled = {section.kind for section in sections if section.data}
    if "links" not in filled and "" in filled and ("other" in filled or any(map(_has_node_header, sections))):
        sections[0].kind = "links"  # the links come first, without a title
        filled.add("links")
    if "links" not in filled and any(map(_has_node_header, sections)):
        line = next(section.line for section in sections if section.kind == "nodes")
        raise builder.error(line, "this is a table of nodes, and no table of links comes with it")
    return sections if "links" in filled and (announced or filled & {"nodes", "other"}) else None


def _has_node_header(section: _Section) -> bool:
    return section.kind == "nodes" and any(_is_node_header(row.cells) for row in section.rows[:3])


def _by_lone_hash(rows: list[Row]) -> list[_Section] | None:
    """The Trivial Graph Format: `id label` rows, a line with only `#`, then `id id label` rows."""
    breaks = [index for index, row in enumerate(rows) if row.comment and not row.cells]
    if len(breaks) != 1 or not breaks[0]:
        return None
    nodes, links = _Section("nodes", 1, rows[: breaks[0]]), _Section("links", 1, rows[breaks[0] :])
    keys = {row.cells[0] for row in nodes.data}
    labels = {cell for row in nodes.data for cell in row.cells[1:] if cell != row.cells[0]}
    if not links.data or labels & keys or not _links_match_nodes(nodes.data, links.data):
        return None
    for section, header in ((nodes, ["id", "label"]), (links, ["source", "target", "label"])):
        last = len(header) - 1
        joined = [Row(line, [*cells[:last], " ".join(cells[last:])]) for line, cells, _ in section.data]
        section.rows = [Row(1, header), *joined]
    return [nodes, links]


def _links_match_nodes(nodes: list[Row], links: list[Row]) -> bool:
    keys = {row.cells[0] for row in nodes}
    return len(keys) == len(nodes) and all(len(row.cells) > 1 and set(row.cells[:2]) <= keys for row in links)


def _whole_numbers(row: Row) -> list[int]:
    whole = all(re.fullmatch("[0-9]{1,9}", cell) for cell in row.cells)
    return list(map(int, row.cells)) if whole else []


def _by_counts(rows: list[Row], builder: Builder) -> list[_Section] | None:
    """Split a file that begins with its number of nodes, and perhaps of links."""
    data = [row for row in rows if not row.comment]
    counts = _whole_numbers(data[0]) if len(data) > 1 else []
    if len(counts) not in (1, 2):
        return None
    line, body, alone = data[0].line, data[1:], len(counts) == 1
    if alone:
        # The number of links comes next, or after the nodes.
        after = counts[0]
        follows_nodes = after < len(body) and _whole_numbers(body[after]) == [len(body) - after - 1]
        if len(second := _whole_numbers(body[after if follows_nodes else 0])) == 1:
            counts += second
            del body[after if follows_nodes else 0]
    nodes, links = counts[0], counts[-1]
    all_pairs = not alone and all(len(row.cells) == 2 for row in body)
    linked = len({end for row in body for end in row.cells[:2]})
    if len(counts) == 1:
        announced = None if nodes == len(body) else nodes  # the one number may count the links
        return [_Section("nodes", line, count=announced), _Section("links", line, body)]
    if len(body) == nodes + links and links and _links_match_nodes(body[:nodes], body[nodes:]):
        sections = [_Section("nodes", line, body[:nodes]), _Section("links", line, body[nodes:])]
    elif linked <= nodes and (len(body) == links or (len(body) == 2 * links and not all_pairs)):
        sections = [_Section("nodes", line, count=nodes), _Section("links", line, body)]
    elif alone or (nodes == links >= linked) or all(len(row.cells) > 2 for row in body[-2:] + body[nodes:]):
        raise builder.error(
            line,
            f"ambiguous: this may announce {some(nodes, 'node')} and {some(links, 'link')}, but the "
            f"{some(len(body), 'row')} below do not fit that; correct the counts, or use a header",
        )
    else:
        return None
    if all_pairs and nodes != links:
        raise builder.error(
            line,
            "ambiguous: this may be a link, or the numbers of nodes and links; "
            "if it is a link, put the header `source target` above it, and otherwise in its place",
        )
    builder.notes.append(
        f"the first numbers are taken to announce {some(nodes, 'node')} and {some(links, 'link')}"
    )
    return sections


def _add_nodes(section: _Section, builder: Builder) -> None:
    data = section.data
    if not data:
        return
    names, key = ["id"], 0
    for row in section.rows[: section.rows.index(data[0]) + 1]:
        cells = column_names(row.cells[0]) if len(row.cells) == 1 else row.cells
        column = _key_column(cells)
        if column is not None and (column == 0 or _is_node_header(cells)):
            if row.comment and len(cells) < len(data[0].cells):
                continue  # this comment is too short to be a header
            names, key = [*cells[:column], "id", *cells[column + 1 :]], column
            data = data if row.comment else data[1:]
    if section.count not in (None, len(data)):
        raise builder.error(section.line, f"{section.count} nodes are announced, but {len(data)} follow")
    for line, cells, _ in data:
        if len(cells) > len(names) > 1 or len(cells) <= key:
            raise builder.error(
                line, f"{len(cells)} cells, but {len(names)} columns; quote names with spaces"
            )
        builder.node(tidy_name(cells[key]), dict(zip(names, cells, strict=False)), line)
    if len(names) == 1 and any(len(row.cells) > 1 for row in data):
        builder.unused.append(
            "not used: the nodes' columns after the first; name them in a header, as in `id cpu`"
        )


def _links(section: _Section, separator: str, builder: Builder) -> list[TableLink]:
    rows = section.rows
    if not section.data:
        return []
    if rows[0].cells == _REPETITA:
        rows = [rows[0]._replace(cells=[*_REPETITA[:4], "bw (kbps)", "delay (us)"]), *rows[1:]]
        builder.notes.append("the columns are REPETITA's: bandwidth in kbit/s, and delay in µs")
    links = links_in(rows, separator, builder, known_as_links=True)
    if section.count is not None and len(links) not in (section.count, 2 * section.count):
        raise builder.error(section.line, f"{section.count} links are announced, but {len(links)} follow")
    return links


def _keys(links: list[TableLink], builder: Builder) -> dict[str, Any]:
    """Links may name their ends by id, by label, or by place in the table of nodes, counted from 0."""
    ends = {end for link in links for end in (link.a, link.b)}
    by_label = {node.label: key for key, node in builder.nodes.items()}
    by_place = {str(index): key for index, key in enumerate(builder.nodes)}
    if ends <= builder.nodes.keys():
        return {}
    if ends <= by_label.keys() and len(by_label) == len(builder.nodes):
        return by_label
    if "0" in ends and ends <= by_place.keys() and not any(str(key).isdigit() for key in builder.nodes):
        return by_place
    return {}  # the builder reports the unknown end


def _check_linked_nodes(section: _Section, builder: Builder) -> None:
    found = f"{section.count} nodes are announced, but the links name {len(builder.nodes)}"
    if len(builder.nodes) > (section.count or 0):
        raise builder.error(section.line, found)
    builder.notes.append(f"{found}: the others are left out")
