"""Keeping the bridges in secure fail mode while the network carries a chain.

In any other mode, a bridge that has had no controller for three probe intervals becomes a learning switch,
and traffic goes round its functions. The user's own mode is noted in the bridge's `external_ids`, in the same
transaction, so that any later agent can put it back.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from vnf_agent.stock.bridge import StockBridge
from vnf_agent.stock.database import BridgeRow

__all__ = ["FailModes"]

_UNSET = "unset"


class FailModes:
    """Gives the `ovs-vsctl` words that change the modes. `port` tells our note from other agents' notes.

    Both changes pass over a bridge with no controller configured, because changing its mode would empty
    its tables.
    """

    def __init__(self, port: int) -> None:
        self._note = f"backstop-{port}-fail-mode"

    def is_held(self, row: BridgeRow) -> bool:
        return self._note in row.external_ids

    def hold(self, row: BridgeRow) -> list[str]:
        if row.fail_mode == "secure" or not row.targets:
            return []
        note = f"external_ids:{self._note}={row.fail_mode or _UNSET}"
        return ["--", "--if-exists", "set", "Bridge", row.uuid, "fail_mode=secure", note]

    def release(self, row: BridgeRow) -> list[str]:
        if not self.is_held(row) or not row.targets:
            return []
        mode = "[]" if row.external_ids[self._note] == _UNSET else "standalone"
        return [
            *("--", "--if-exists", "set", "Bridge", row.uuid, f"fail_mode={mode}"),
            *("--", "--if-exists", "remove", "Bridge", row.uuid, "external_ids", self._note),
        ]

    def follow_rules(self, bridges: Collection[StockBridge], has_instances: bool) -> list[str]:
        """Hold all the bridges if any has a chain, and release them once every table shows that none has.

        A chain's rules have a cookie other than 0. A chain that is down has such rules too, which drop its
        traffic. An empty table shows nothing: its switch may have restarted while the controller is away.
        """
        holding = [word for bridge in bridges for word in self.hold(bridge.row)]
        releasing = [word for bridge in bridges for word in self.release(bridge.row)]
        if has_instances or not (holding or releasing):
            return holding
        for bridge in bridges:
            cookies = set(re.findall(r"cookie=(\w+)", bridge.ofctl("dump-flows", check=False)))
            if cookies - {"0x0"}:
                return holding
            if not cookies:
                releasing = []
        return releasing
