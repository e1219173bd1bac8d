import json

import pytest

from tests.machine import chromium
from tests.support import backstop


@pytest.mark.lab
def test_the_controller_fails_over_under_each_kind_of_client():
    chromium()
    done = backstop("bench", "api", "--quick", "--json")
    assert done.returncode == 0, done.stderr
    rows = {row["case"]: row for row in json.loads(done.stdout)}
    assert len(rows) == 9
    assert rows["page shows a failure"]["ours"] > 0
    for kind in ("busy", "planning", "tracing"):
        row = rows[f"{kind} clients reaction"]
        assert row["answered"] == row["asked"] > 0
        assert row["ratio"] > 0
