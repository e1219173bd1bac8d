"""Two seeds that have most features between them. `python -m tests.controller.differential` runs more."""

import pytest

from tests.controller.differential.compare import compare

pytestmark = [pytest.mark.lab, pytest.mark.needs("nft")]


@pytest.mark.parametrize(
    "seed", [30, 221], ids=["path MTU discovery and a NAT", "jumbo frames and fragments"]
)
def test_chains_change_only_what_their_functions_are_meant_to(seed, tmp_path):
    result = compare(seed, tmp_path)
    assert result["differences"] == []
    assert all(result["counts"][name] for name in ("flows claimed", "flows delivered", "flows stopped"))
