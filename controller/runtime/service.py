"""The controller's process: its connections, socket and web server, and a `Controller` while it leads."""

from __future__ import annotations

import inspect
import json
import os
import signal
import subprocess
import sys
import time
import traceback
from contextlib import suppress
from functools import partial
from typing import Any

from greenlet import getcurrent

from controller.dataplane.agent import SocketAgent
from controller.loop.controller import Controller, Setup
from controller.model.desired import Desired
from controller.model.status import Status
from controller.openflow import decode
from controller.openflow.codec import CHANGE_XID
from controller.openflow.ryu_connection import RyuConnection
from controller.rules.pipeline import TABLES
from controller.runtime.cluster.election import Election
from controller.runtime.cluster.etcd import Etcd, EtcdError, EtcdStore
from controller.runtime.garbage import Collector
from controller.runtime.operations import Operations
from controller.runtime.settings import Settings
from controller.runtime.source import Source, announced
from controller.runtime.store import StateFile
from controller.runtime.threads import GreenThreads
from controller.runtime.web_server import WebServer
from controller.support import framework
from controller.support.events import Events
from controller.support.framework import hub, ofp
from controller.support.worker import Worker
from placement.model.plan_file import load_plan
from placement.model.scenario import Scenario
from placement.scenario_file import load_scenario
from topologies.errors import InputError
from vnf_agent.sockets import JsonServer, proxy_socket

_FENCED = {(ofp.OFPET_BAD_REQUEST, ofp.OFPBRC_IS_SLAVE), (ofp.OFPET_ROLE_REQUEST_FAILED, ofp.OFPRRFC_STALE)}
_CLOSING = 2.0  # seconds that Ryu and other apps get to end by themselves


class Service:
    """Everything that outlasts one term of leadership."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._events = settings, Events()
        self._given = load_plan(settings.plan) if settings.plan else None
        self._election = Election(Etcd.parse(settings.etcd)) if settings.etcd else None
        self._connections: dict[Any, RyuConnection] = {}  # by Ryu's datapath
        self._controller: Controller | None = None
        # Stopping and starting a controller let other threads run, and one of those must not start a second.
        self._changing_term = hub.Semaphore()
        self._interrupted = self._closed = False
        self._worker = Worker()
        self._source = self._read_source()
        busy = (
            f"a controller is already running at {settings.control_socket}; "
            "stop it, or set --ofp-tcp-listen-port"
        )
        self._socket = JsonServer(settings.control_socket, self._handle, hub.spawn, busy)
        self._socket.start()
        self._events.add("notice", str(self._source))
        self._agent_socket = proxy_socket(settings.control_socket) if settings.agents else settings.lab_socket
        if settings.agents:
            hub.spawn(self._run_proxy)
        if self._election:
            hub.spawn(self._stand, self._election)
        else:
            self._lead(None)
        report = partial(self._events.add, "notice")
        self._web = WebServer(settings.http, settings.control_socket, self._agent_socket, report)
        if (settings.http or "").lower() != "off":
            hub.spawn(self._web.run)
        framework.intercept(self._received)
        signal.signal(signal.SIGINT, self._interrupt)
        hub.spawn(self._attend, getcurrent())
        if not settings.scenario:
            hub.spawn(self._listen_for_labs)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        if self._controller:
            self._controller.close()
            self._controller = None
        self._socket.close()
        self._worker.close()
        self._web.close()
        self._resign()
        self._events.write_log()

    def _interrupt(self, *_: object) -> None:
        """Python would raise KeyboardInterrupt in any green thread, and Ryu would swallow it there."""
        if self._interrupted:
            os._exit(130)
        self._interrupted = True

    def _attend(self, main_thread: Any) -> None:
        collector = Collector()
        while not self._interrupted:
            hub.sleep(0.2)
            self._events.write_log()
            if self._controller and self._controller.ready:
                collector.tend(self._controller.passes.is_idle)
        hub.spawn_after(_CLOSING, os._exit, 0)
        self.close()
        hub.spawn_after(0, main_thread.throw, KeyboardInterrupt)

    def _run_proxy(self) -> None:
        """Keep the process running that reaches the machines' agents. It ends when its input closes."""
        arguments = (self._agent_socket, self._settings.port, json.dumps(self._settings.agents))
        command = [sys.executable, "-P", "-m", "mininet_scenarios.proxy", *map(str, arguments)]
        while not self._closed:
            proxy = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
            while proxy.poll() is None:
                hub.sleep(1)
            self._events.add("notice", "the proxy of the agents has stopped; starting it again")

    # The scenario

    def _read_source(self) -> Source:
        """The worker reads the file, since checking a strategy's options imports its solver."""
        if path := self._settings.scenario:
            return Source(self._worker.call(load_scenario, path), path)
        return announced(self._settings.lab_socket, None, False)

    def _reread(self) -> Scenario:
        if self._source.path is None:
            raise InputError(
                "there is no scenario file to read again; start the controller with BACKSTOP_SCENARIO"
            )
        return self._worker.call(load_scenario, self._source.path)

    def _listen_for_labs(self) -> None:
        while True:
            hub.sleep(0.5)
            self._follow_lab(switch_connects=False)

    def _follow_lab(self, switch_connects: bool) -> None:
        asked_with = self._source
        source = announced(self._settings.lab_socket, asked_with, switch_connects)
        with self._changing_term:
            if self._source is not asked_with or self._closed:
                return
            self._source = source
            if source[:2] != asked_with[:2]:
                self._events.add("notice", str(source))
                self._restart_controller()

    def _restart_controller(self) -> None:
        if self._controller:
            generation = self._controller.setup.generation
            self._stop_controller()
            try:
                self._lead(generation)
            except InputError as error:
                self._events.add("error", str(error))

    # Leadership

    def _stand(self, election: Election) -> None:
        while not self._closed:
            try:
                leads = election.step()
                with self._changing_term:
                    self._follow_election(leads, election.generation)
                self._events.notice("etcd", [])
            except InputError as error:
                # Without etcd nobody else can be elected, or if one is, the switches will say so.
                self._events.notice("etcd", [str(error)])
            hub.sleep(0.25 if self._controller else 0.05)

    def _follow_election(self, leads: bool, generation: int | None) -> None:
        if self._controller and not (leads and self._controller.setup.generation == generation):
            self._step_down("its lease ran out")
        if leads and not self._controller and not self._closed:
            with suppress(InputError):  # the last leader may have reloaded it
                self._source = self._read_source()
            self._lead(generation)
            self._events.add("notice", f"leading, as generation {generation}")

    def _lead(self, generation: int | None) -> None:
        settings, election = self._settings, self._election
        desired = Desired(
            self._source.scenario, recovery=settings.recovery, plain_by_app=settings.plain == "app"
        )
        self._controller = controller = Controller(
            Setup(desired, settings.hold_down, self._given, generation),
            GreenThreads(),
            self._events,
            self._worker,
            EtcdStore(election.etcd, generation)
            if election and generation
            else StateFile(settings.state_file(self._source.path)),
            SocketAgent(self._agent_socket, generation),
        )
        self._operations = Operations(controller, self._reread)
        controller.start()
        for connection in self._connections.values():
            controller.connected(connection)

    def _stop_controller(self) -> None:
        controller, self._controller = self._controller, None
        if controller:
            controller.close()
            self._events.notices.clear()
            worker, self._worker = self._worker, Worker()  # it may be in the middle of a job
            worker.close()

    def _step_down(self, why: str) -> None:
        if self._controller:
            self._events.add("notice", f"standing by: {why}")  # first, since stopping lets other threads run
            self._stop_controller()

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
            notices, errors = self._events.standing(), self._events.errors
            return Status(self._settings.recovery, notices=notices, errors=errors).to_json()
        method = getattr(self._operations, op)
        try:
            inspect.signature(method).bind(**arguments)
        except TypeError as error:
            raise InputError(f"{op}: {error}") from None
        return method(**arguments)

    # Switches

    def connected(self, datapath: Any) -> None:
        if not self._settings.scenario:
            self._follow_lab(switch_connects=True)  # first, since a lab has its own names for its switches
        connection = self._connections[datapath] = RyuConnection(datapath)
        if self._controller:
            self._controller.connected(connection)
        elif self._election and self._election.generation:
            connection.stand_by(self._election.generation)

    def disconnected(self, datapath: Any) -> None:
        if (connection := self._connections.pop(datapath, None)) and self._controller:
            self._controller.disconnected(connection)

    def _received(self, datapath: Any, kind: int, xid: int, message: bytes) -> bool:
        """Returns whether the message is ours alone. It runs in the switch's thread, and must not wait."""
        if not (connection := self._connections.get(datapath)):
            return kind == ofp.OFPT_PACKET_IN and decode.packet_in(message)[0] in TABLES
        try:
            return self._dispatch(connection, kind, xid, message)
        except Exception:  # it would close the connection
            self._events.add("error", traceback.format_exc())
            return False

    def _dispatch(self, connection: RyuConnection, kind: int, xid: int, message: bytes) -> bool:
        controller = self._controller
        if kind == ofp.OFPT_PORT_STATUS:
            when, number = time.time(), connection.port_status(message)
            if controller:
                controller.port_changed(connection, number, when)
            return False
        if kind == ofp.OFPT_PACKET_IN:
            table, number, frame = decode.packet_in(message)
            return controller.packet_in(connection, table, number, frame) if controller else table in TABLES
        if kind == ofp.OFPT_FLOW_REMOVED:
            key = decode.removed_rule(message)
            if controller:
                controller.rule_removed(connection, key)
            return key[0] in TABLES
        if not connection.is_ours(kind, xid):
            return False
        if kind == ofp.OFPT_ERROR and controller:
            code, problem = decode.error(message)
            if self._election and code in _FENCED:
                hub.spawn(self._give_way, controller.observer.switches.of(connection))
                return True
            if xid == CHANGE_XID:
                controller.refused(connection, problem)
        connection.answered(kind, xid, message)
        return True

    def _give_way(self, switch: Any) -> None:
        with self._changing_term:
            if switch and self._controller and switch in self._controller.observer.switches.values():
                self._step_down(f"switch {switch.node} has a newer leader")
                self._resign()
