"""The connected switches: their names and their ports."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, ValuesView

from controller.model.wiring import Port
from controller.openflow.connection import Connection, PortState
from controller.openflow.switch import Switch
from placement.model.addressing import dpids
from placement.model.scenario import Scenario


class Switches(Mapping[str, Switch]):
    """The connected switches by node, and the datapath id of each that has ever connected."""

    def __init__(self) -> None:
        self._connected: dict[str, Switch] = {}
        self._of: dict[Connection, Switch] = {}
        self.dpids: dict[str, int] = {}

    def __getitem__(self, node: str) -> Switch:
        return self._connected[node]

    def __iter__(self) -> Iterator[str]:
        return iter(self._connected)

    def __len__(self) -> int:
        return len(self._connected)

    def values(self) -> ValuesView[Switch]:
        return self._connected.values()  # several times quicker than `Mapping`'s, and used in every round

    def name_for(self, connection: Connection, scenario: Scenario) -> str:
        """The scenario's name for the datapath id, else the bridge's own, else sN."""
        dpid = connection.dpid
        listed = scenario.discovery.nodes if scenario.discovery else {}
        declared = {node.dpid: name for name, node in listed.items() if node.dpid}
        by_order = {number: name for name, number in dpids(scenario).items()}
        if dpid in declared or (dpid in by_order and connection.bridge not in listed):
            return declared.get(dpid) or by_order[dpid]
        for name in (connection.bridge, f"s{dpid}"):
            in_use = name in self._connected and self._connected[name].connection.dpid != dpid
            if name and not in_use and (scenario.discovery or name not in scenario.network.nodes):
                return name
        return f"dpid-{dpid:016x}"

    def add(self, switch: Switch) -> None:
        if earlier := self._connected.get(switch.node):
            self.remove(earlier.connection)
        self._connected[switch.node] = self._of[switch.connection] = switch

    def remove(self, connection: Connection) -> Switch | None:
        if switch := self._of.pop(connection, None):
            del self._connected[switch.node]
            switch.lost()
        return switch

    def of(self, connection: Connection) -> Switch | None:
        """None if the switch has since connected again."""
        return self._of.get(connection)

    def answering(self, node: str) -> Switch | None:
        switch = self._connected.get(node)
        return switch if switch and switch.responsive else None

    def port(self, port: Port) -> PortState | None:
        """None if there is no such port, or its switch does not answer."""
        switch = self.answering(port[0])
        return switch.connection.ports.get(port[1]) if switch else None

    def has_carrier(self, port: Port) -> bool:
        state = self.port(port)
        return bool(state and state.carrier)

    def send(self, node: str, ports: Sequence[int], *frames: bytes) -> None:
        if ports and (switch := self.answering(node)):
            for frame in frames:
                switch.connection.send_frame(frame, ports)
            switch.connection.flush()
