"""Mininet's network object, changed where it would harm the machine or hang."""

from __future__ import annotations

import re
import shutil
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from mininet.log import output
from mininet.net import Mininet

from mininet_scenarios.lab.nodes import Host
from topologies.errors import InputError
from vnf_agent.processes import raise_file_limit

__all__ = ["LabNetwork"]

_TIMEOUT = 15  # seconds that iperf may take beyond its transfer
_MOST_HOSTS_FOR_ARP = 20  # the kernel's neighbour table holds 1,024 entries for the whole machine
_OURS = "protocol 200"  # marks the neighbours that we add


@contextmanager
def _static_neighbours(hosts: Sequence[Host]) -> Iterator[None]:
    """Give many hosts each other's MAC addresses for a while. Permanent neighbours count towards no limit."""
    addressed = [host for host in hosts if host.ipv4] if len(hosts) > _MOST_HOSTS_FOR_ARP else []
    try:
        for host in addressed:
            device = f"dev {host.interface}"
            lines = [f"neighbour flush {device}"]
            lines += [f"neighbour add {to.ipv4} lladdr {to.mac} {device} {_OURS}" for to in addressed]
            # With -force, `ip` passes over the permanent neighbours that the user has added.
            host.namespace.run("ip", "-force", "-batch", "-", input="\n".join(lines) + "\n", check=False)
        yield
    finally:
        for host in addressed:
            host.namespace.ip(f"neighbour flush dev {host.interface} nud permanent {_OURS}")


class LabNetwork(Mininet):
    """What the prompt knows as `net`."""

    def __init__(self, **options: Any) -> None:
        """Raise our own limit on open files. `Mininet.init` would change the whole machine's for good."""
        raise_file_limit()
        inited, Mininet.inited = Mininet.inited, True  # Mininet calls its own `init`, never a subclass's
        try:
            super().__init__(**options)
        finally:
            Mininet.inited = inited

    def ping(self, hosts: Sequence[Host] | None = None, timeout: str | None = None) -> Any:
        with _static_neighbours(hosts or self.hosts):
            return super().ping(hosts, timeout)

    def pingFull(self, hosts: Sequence[Host] | None = None, timeout: str | None = None) -> Any:
        with _static_neighbours(hosts or self.hosts):
            return super().pingFull(hosts, timeout)

    def iperf(
        self,
        hosts: Sequence[Host] | None = None,
        l4Type: str = "TCP",
        udpBw: str = "10M",
        fmt: str | None = None,
        seconds: float = 5,
        port: int = 5001,
    ) -> list[str]:
        """This replaces Mininet's method, which waits for a line that iperf 2.1 no longer prints."""
        if not shutil.which("iperf"):
            raise InputError("iperf is missing: run `sudo apt-get install iperf`")
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        if not (isinstance(client, Host) and isinstance(server, Host)):
            raise InputError("iperf: expected two hosts")
        udp = l4Type == "UDP"
        iperf = ["iperf", "-p", port, *(["-u"] if udp else []), *(["-f", fmt] if fmt else [])]
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        serving = server.namespace.spawn(
            *iperf, "-s", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        try:
            while serving.poll() is None and not server.namespace.run(
                "ss", "-Hlnu" if udp else "-Hlnt", f"sport = {port}"
            ):
                time.sleep(0.05)
            limit = ("timeout", "-k1", seconds + _TIMEOUT)
            rate = ["-b", udpBw] if udp else []
            sent = client.namespace.run(*limit, *iperf, *rate, "-t", seconds, "-c", server.ipv4, check=False)
            serving.terminate()  # it reports on its connections as it ends
            received = ""
            with suppress(subprocess.TimeoutExpired):
                received = serving.communicate(timeout=_TIMEOUT)[0]
        finally:
            serving.kill()
        rates = [re.findall(r"[\d.]+ \w+/sec", report) for report in (received, sent)]
        if not all(rates):
            raise InputError(f"iperf: nothing got from {client} to {server}")
        result = [*([udpBw] if udp else []), *(found[-1] for found in rates)]
        output(f"*** Results: {result}\n")
        return result
