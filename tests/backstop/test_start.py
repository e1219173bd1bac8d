"""The commands that talk to a running controller must start quickly."""

import subprocess
import sys

_SLOW = ("numpy", "scipy", "networkx", "yaml", "ryu", "placement.model", "controller.model")


def test_status_and_chain_load_neither_the_planner_nor_the_controller():
    program = (
        "import sys, backstop.cli, backstop.commands.status, backstop.commands.chain; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "backstop.harness.api_client" in loaded
    assert [name for name in loaded if name.startswith(_SLOW)] == []
