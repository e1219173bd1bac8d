"""A kernel that lacks things. `make test-kernel` runs this first in the lab's guest, which has no IPv6."""

from pathlib import Path

import pytest

from mininet_scenarios.lab import Lab
from placement.model.scenario import Match
from tests.support import diamond
from topologies.errors import InputError
from vnf_agent.netns import HAS_IPV6


def test_a_scenario_that_needs_a_missing_module_and_ipv6_is_refused_with_both_cures():
    assert not HAS_IPV6, "run this with `make test-kernel`"
    withheld = Path("/run/modprobe.d/withheld.conf")
    withheld.parent.mkdir()
    withheld.write_text("install nft_fwd_netdev /bin/false\n")
    try:
        with pytest.raises(InputError, match=r"function tm: .*NFT_FWD_NETDEV.*chain web: .*ipv6\.disable"):
            Lab(diamond(match=Match(ip_version=6)), ())
    finally:
        withheld.unlink()
