"""The agent's operations that send probes."""

from __future__ import annotations

from mininet_scenarios.probes.live import LiveTraffic
from vnf_agent.agent import Agent
from vnf_agent.service import Operations

__all__ = ["Measurements"]


class Measurements:
    """Probes need root, so the agent sends them for whoever may use its socket."""

    def __init__(self, agent: Agent) -> None:
        self._live = LiveTraffic(agent)

    def operations(self) -> Operations:
        return {"traffic": self._live.report}

    def close(self) -> None:
        self._live.close()
