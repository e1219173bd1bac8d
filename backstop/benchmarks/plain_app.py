"""A baseline: the short Ryu app that a user would write for the ring, with two fixed routes.

The hosts are on port 1 of s1 and s3. Each switch has the next one on port 2, and the one before on port 3.
"""

from __future__ import annotations

from typing import Any

from controller.support import framework
from controller.support.framework import ofp, parser

framework.prepare_listener()
_handler, _event = framework.module("controller.handler"), framework.module("controller.ofp_event")
_Base: Any = framework.app_base()
_SHORT_ROUTE = {(1, 2), (2, 3), (2, 2), (3, 3)}  # its ports, each with its switch


class TwoRoutes(_Base):
    """It uses the route through s2 while s2 is connected and the route's ports have a carrier."""

    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._switches: dict[int, Any] = {}
        self._down: set[tuple[int, int]] = set()

    @_handler.set_ev_cls(_event.EventOFPStateChange, [_handler.MAIN_DISPATCHER, _handler.DEAD_DISPATCHER])
    def _state_changed(self, event: Any) -> None:
        switch = event.datapath
        if event.state == _handler.MAIN_DISPATCHER:
            self._switches[switch.id] = switch
            self._down = {port for port in self._down if port[0] != switch.id}
            for inward, outward in ((2, 1), (3, 1)) if switch.id in (1, 3) else ((2, 3), (3, 2)):
                _forward(switch, inward, outward)
        elif switch in self._switches.values():
            del self._switches[switch.id]
        self._choose()

    @_handler.set_ev_cls(_event.EventOFPPortStatus, _handler.MAIN_DISPATCHER)
    def _port_changed(self, event: Any) -> None:
        message = event.msg
        is_down = message.reason == ofp.OFPPR_DELETE or message.desc.state & ofp.OFPPS_LINK_DOWN
        (self._down.add if is_down else self._down.discard)((message.datapath.id, message.desc.port_no))
        self._choose()

    def _choose(self) -> None:
        is_short = 2 in self._switches and self._down.isdisjoint(_SHORT_ROUTE)
        for dpid, outward in ((1, 2), (3, 3)) if is_short else ((1, 3), (3, 2)):
            if dpid in self._switches:
                _forward(self._switches[dpid], 1, outward)


def _forward(switch: Any, inward: int, outward: int) -> None:
    apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(outward)])
    switch.send_msg(parser.OFPFlowMod(switch, match=parser.OFPMatch(in_port=inward), instructions=[apply]))
