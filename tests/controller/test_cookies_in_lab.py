"""Open vSwitch lists a chain's rules by its cookie."""

import pytest

from controller.model.flows import cookie_of
from tests.controller.live import deploy

pytestmark = pytest.mark.lab


def test_the_cookie_that_is_shown_selects_the_chains_rules(tmp_path):
    with deploy(tmp_path, bfd_ms=200) as deployment:
        cookie = hex(cookie_of("web"))
        for node in deployment.plan().chains["web"].routes[0].path:
            shown = deployment.call("tables", node=node)["rules"]
            listed = deployment.lab.switches[node].ofctl("dump-flows", f"cookie={cookie}/-1")
            assert {rule["cookie"] for rule in shown if rule["chain"] == "web"} == {cookie}
            assert listed.count("cookie=") == sum(rule["cookie"] == cookie for rule in shown) < len(shown)
