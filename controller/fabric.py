"""The connected switches: greeting them, and passing on what they say of their ports."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from controller.events import Events
from controller.framework import hub, ofp, parser
from controller.health import Health
from controller.observe.survey import Survey
from controller.openflow.switch import Switch, SwitchError
from controller.rules import pipeline
from placement.model.elements import Element


class Fabric:
    def __init__(
        self,
        survey: Survey,
        health: Health,
        events: Events,
        generation: int | None,
        on_loss: Callable[[float], None],
    ) -> None:
        self._survey, self._health, self._events, self._generation = survey, health, events, generation
        self._on_loss = on_loss  # of a control channel
        self.switches = survey.switches
        self.programmed = False  # from then on, a switch with no rules has lost them
        self._reports_live: set[str] = set()

    def connected(self, switch: Switch) -> None:
        self.switches[switch.node] = switch
        self._survey.changed = self._survey.last_connection = time.monotonic()
        ports = [port for port in switch.datapath.ports.values() if port.port_no <= ofp.OFPP_MAX]
        if any(port.state & ofp.OFPPS_LIVE for port in ports):
            self._reports_live.add(switch.node)
        if Element.switch(switch.node) in self._health.down:
            self._health.blank.add(switch.node)
        self._health.ports[switch.node] = {port.port_no: self._is_live(switch.node, port) for port in ports}
        self._health.review()
        hub.spawn(self._greet, switch)

    def _greet(self, switch: Switch) -> None:
        try:
            if self._generation:
                claim = parser.OFPRoleRequest(switch.datapath, ofp.OFPCR_ROLE_MASTER, self._generation)
                switch.ask(claim).wait()
            switch.mirror()
            if self.programmed and not switch.rules:
                self._health.blank.add(switch.node)
                self._health.review()
            for rule in pipeline.FIXED:
                switch.put(rule)
            switch.barrier().wait()
        except SwitchError as error:
            if switch.connected:
                self._events.add("error", f"{error}; it cannot be used")
        else:
            switch.greeted = True
            self._survey.arrived(switch)

    def disconnected(self, switch: Switch) -> None:
        if self.switches.get(switch.node) is switch:
            del self.switches[switch.node], self._health.ports[switch.node]
            self._events.add("notice", f"lost the control channel to {switch.node}")
            self._survey.links.forget_silence()  # it took with it any probes that it was to hand over
            self._health.review()
            self._on_loss(time.time())

    def reread(self) -> None:
        """Read again the tables of any switch that has refused a change."""
        for switch in list(self.switches.values()):
            if switch.greeted and not switch.mirrored:
                switch.mirror()

    def _is_live(self, node: str, port: Any) -> bool:
        """A first notice may clear LIVE without setting LINK_DOWN; some switches never set LIVE at all."""
        down = port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN
        return not down and bool(port.state & ofp.OFPPS_LIVE or node not in self._reports_live)

    def port_changed(self, switch: Switch, message: Any, when: float) -> None:
        port = (switch.node, message.desc.port_no)
        if port[1] <= ofp.OFPP_MAX:
            if message.desc.state & ofp.OFPPS_LIVE:
                self._reports_live.add(switch.node)
            live = None if message.reason == ofp.OFPPR_DELETE else self._is_live(switch.node, message.desc)
            self._health.port_changed(port, live, when)
            if live:
                self._survey.probe(port)
