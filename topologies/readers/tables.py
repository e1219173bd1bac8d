"""Text that matches no other format. An edge list is tried last, because it fits almost any text."""

from __future__ import annotations

from topologies.draft import Draft
from topologies.readers.adjacency import read_adjacency
from topologies.readers.builder import Builder
from topologies.readers.edge_list import add_links, links_in
from topologies.readers.matrix import read_matrix
from topologies.readers.rows import split_rows
from topologies.readers.sections import read_sections

__all__ = ["read_table"]


def read_table(text: str, source: str, suffix: str) -> Draft:
    builder = Builder(source)
    rows, separator = split_rows(text, builder)
    if draft := (
        read_adjacency(rows, separator, builder, suffix)
        or read_matrix(rows, builder)
        or read_sections(rows, separator, builder)
    ):
        return draft
    add_links(links_in(rows, separator, builder), builder)
    return builder.finish(builder.has_opposites())
