"""Tables at a terminal's width."""

import io
import os
from contextlib import redirect_stdout
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from backstop.commands import status
from backstop.output import print_table
from controller.model.status import Status

CELLS = st.lists(st.text("abc,:-1", min_size=1, max_size=30), min_size=1, max_size=4).map(" ".join)
TABLES = st.integers(1, 12).flatmap(
    lambda count: st.lists(st.lists(CELLS, min_size=count, max_size=count), min_size=1, max_size=3)
)


def printed(columns, rows):
    with patch.dict(os.environ, COLUMNS="80"), redirect_stdout(io.StringIO()) as text:
        print_table(columns, rows)
    return text.getvalue()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(TABLES)
def test_no_word_is_broken_or_lost_at_80_columns(table):
    text = printed(table[0], table[1:])
    assert max(map(len, text.splitlines())) <= 80
    assert set(text.split()) == {word for row in table for cell in row for word in cell.split()}


def test_each_part_of_a_wide_table_names_its_rows():
    columns = ["failure", "chain", *(f"figure-{number}" for number in range(9))]
    rows = [["link:upper,centre", chain, *range(9)] for chain in ("office", "voice")]
    parts = printed(columns, rows).split("\n\n")
    assert len(parts) > 1
    for part in parts:
        assert [line.split()[:2] for line in part.splitlines()[1:]] == [row[:2] for row in rows]


def test_the_status_is_one_table_at_80_columns():
    chain = {"state": "unprotected", "path": ["Saarbruecken", "Kaiserslautern", "Karlsruhe", "Stuttgart"]}
    chain |= {"instances": ["firewall-12", "monitor-7"], "on_primary": False, "reason": None, "loss": 0.0123}
    chain |= {"warnings": []}
    chain |= {"confirmed_ms_ago": 12345, "availability": 0.9999876543, "failovers": 2, "packets": 123456789}
    now = Status("in-switch", role="leader", ready=True).to_json()
    with patch.dict(os.environ, COLUMNS="80"), redirect_stdout(io.StringIO()) as text:
        status._print(now | {"chains": {"video-call": chain}})
    _, header, row, *under = text.getvalue().splitlines()
    assert header.split() == ["chain", "state", "confirmed", "loss", "availability", "failovers", "packets"]
    assert row.split() == [
        "video-call",
        "unprotected",
        "12.3",
        "s",
        "ago",
        "1.23%",
        "0.9999876",
        "2",
        "123456789",
    ]
    assert " ".join(" ".join(under).split()) == (
        "route: Saarbruecken > Kaiserslautern > Karlsruhe > Stuttgart (backup); "
        "instances: firewall-12 monitor-7"
    )
