"""The controller's process: its connections, socket and web server, and a `Controller` while it leads."""

from __future__ import annotations

import inspect
from contextlib import suppress
from typing import Any

from controller.core import Controller
from controller.events import Events
from controller.framework import hub, ofp, parser
from controller.openflow.switch import Switch
from controller.operations import STANDING_BY, Operations
from controller.runtime.cluster.election import Election
from controller.runtime.cluster.etcd import Etcd, EtcdError, EtcdStore
from controller.runtime.settings import Settings
from controller.runtime.startup import start_web_server
from controller.runtime.store import StateFile, Store
from controller.runtime.worker import Worker
from placement.model.plan_file import load_plan
from placement.scenario_file import load_scenario
from topologies.errors import InputError
from vnf_agent.sockets import JsonServer

_FENCED = {(ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE), (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE)}


class Service:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._events = settings, Events()
        self._declared = load_scenario(settings.scenario)
        self._given = load_plan(settings.plan) if settings.plan else None
        self._election = Election(Etcd.parse(settings.etcd)) if settings.etcd else None
        self._switches: dict[Any, Switch | None] = {}  # by connection; None while standing by
        self._controller: Controller | None = None
        busy = (
            f"a controller is already running at {settings.control_socket}; "
            "stop it, or set --ofp-tcp-listen-port"
        )
        self._socket = JsonServer(settings.control_socket, self._handle, hub.spawn, busy)
        self._socket.start()
        self._worker = Worker()
        self._events.add(
            "notice", f"scenario {settings.scenario}: {len(self._declared.network.nodes)} switches"
        )
        if self._election:
            hub.spawn(self._stand, self._election)
        else:
            self._lead(StateFile(settings.state), None)
        self._web = start_web_server(settings)
        hub.spawn(self._write_log)

    def close(self) -> None:
        if self._controller:
            self._controller.close()
        self._resign()
        self._socket.close()
        self._worker.close()
        if self._web:
            self._web.terminate()
        self._events.write_log()

    def _write_log(self) -> None:
        while True:
            hub.sleep(0.2)
            self._events.write_log()

    # Leadership

    def _stand(self, election: Election) -> None:
        while True:
            try:
                leads = election.step()
                if self._controller and not (leads and self._controller.generation == election.generation):
                    self._step_down("its lease ran out")
                if leads and not self._controller:
                    with suppress(InputError):  # the last leader may have reloaded it
                        self._declared = load_scenario(self._settings.scenario)
                    self._lead(EtcdStore(election.etcd, election.generation), election.generation)
                    self._events.add("notice", f"leading, as generation {election.generation}")
                self._events.notice("etcd", [])
            except InputError as error:
                # Without etcd nobody else can be elected, or if one is, the switches will say so.
                self._events.notice("etcd", [str(error)])
            hub.sleep(0.25 if self._controller else 0.05)

    def _lead(self, store: Store, generation: int | None) -> None:
        self._controller = Controller(
            self._settings, self._declared, self._given, store, self._worker, self._events, generation
        )
        self._operations = Operations(self._controller)
        for datapath in self._switches:
            self.connected(datapath)

    def _step_down(self, why: str) -> None:
        if controller := self._controller:
            self._controller = None
            controller.close()
            for switch in filter(None, self._switches.values()):
                switch.lost()
            self._switches = dict.fromkeys(self._switches)
            self._events.notices.clear()
            self._events.add("notice", f"standing by: {why}")
            worker, self._worker = self._worker, Worker()  # it may be in the middle of a job
            worker.close()

    def _resign(self) -> None:
        if self._election:
            with suppress(EtcdError):
                self._election.resign()

    # Clients

    def _handle(self, op: str, arguments: dict[str, Any]) -> Any:
        if op == "events":
            return self._events.after(int(arguments.get("after") or 0))
        if op.startswith("_") or not hasattr(Operations, op):
            raise InputError(f"there is no operation {op!r}")
        if self._controller is None:
            if op != "status":
                raise InputError("this controller is standing by; ask the leader")
            return {**STANDING_BY, "recovery": self._settings.recovery, **self._about("standby")}
        method = getattr(self._operations, op)
        try:
            inspect.signature(method).bind(**arguments)
        except TypeError as error:
            raise InputError(f"{op}: {error}") from None
        result = method(**arguments)
        return result | self._about("leader" if self._controller else "standby") if op == "status" else result

    def _about(self, role: str) -> dict[str, Any]:
        notices = [text for texts in self._events.notices.values() for text in texts]
        return {"role": role, "notices": notices, "errors": self._events.errors}

    # Switches

    def connected(self, datapath: Any) -> None:
        self._switches[datapath] = None
        if self._controller:
            switch = Switch(self._controller.survey.name_of(datapath.id), datapath, self._events)
            self._switches[datapath] = switch
            self._controller.fabric.connected(switch)
        elif self._election and self._election.generation:
            datapath.send_msg(
                parser.OFPRoleRequest(datapath, ofp.OFPCR_ROLE_SLAVE, self._election.generation)
            )

    def disconnected(self, datapath: Any) -> None:
        if (switch := self._switches.pop(datapath, None)) and self._controller:
            switch.lost()
            self._controller.fabric.disconnected(switch)

    def port_changed(self, message: Any, when: float) -> None:
        if self._controller and (switch := self._current(self._controller, message)):
            self._controller.fabric.port_changed(switch, message, when)

    def packet_in(self, message: Any) -> None:
        if self._controller and (switch := self._current(self._controller, message)):
            self._controller.survey.packet_in((switch.node, message.match["in_port"]), bytes(message.data))

    def replied(self, message: Any) -> None:
        if not (switch := self._switches.get(message.datapath)):
            return
        if (
            self._election
            and isinstance(message, parser.OFPErrorMsg)
            and (message.type, message.code) in _FENCED
        ):
            self._step_down(f"switch {switch.node} has a newer leader")
            hub.spawn(self._resign)
        else:
            switch.replied(message)

    def _current(self, controller: Controller, message: Any) -> Switch | None:
        """The switch that sent a message, unless it has since connected again."""
        switch = self._switches.get(message.datapath)
        return switch if switch and controller.switches.get(switch.node) is switch else None
