"""The process that stands for several machines' agents, beside the controller. It needs no root.

    python -m mininet_scenarios.proxy SOCKET PORT '{"NAME": "ssh://USER@NAME"}'

The controller starts it. It ends when its input closes, and takes its SSH connections with it.
"""

from __future__ import annotations

import json
import socket
import sys
import time
from contextlib import closing
from pathlib import Path
from threading import Thread

from mininet_scenarios.probes.service import Measurements
from vnf_agent.machines.machine import Machine
from vnf_agent.machines.proxy import Proxy
from vnf_agent.service import serving
from vnf_agent.sockets import AGENT_SOCKET, own_socket

_FIRST_CONTACT = 3  # seconds; the controller should not plan with some of the machines alone


def main(path: Path, port: int, urls: dict[str, str | None]) -> None:
    machines = []
    # The order gives each machine its number, which must be the same for every controller.
    for number, (name, url) in enumerate(sorted(({socket.gethostname(): None} | urls).items())):
        reached_at = Path(f"{path}-{number}") if url else own_socket(port)
        machines.append(Machine(name, reached_at, Path(f"{path}-{name}.json"), url))
    proxy = Proxy(machines)
    with (
        closing(Measurements(proxy)) as measurements,
        serving(path, proxy.operations(measurements.operations()), proxy.follow_leader) as answer,
    ):
        for machine in machines:
            Thread(target=proxy.follow, args=[machine], daemon=True).start()
            if machine.url:
                far_socket = Path(AGENT_SOCKET.format(port=port))
                Thread(target=machine.keep_connected, args=[far_socket], daemon=True).start()
        deadline = time.monotonic() + _FIRST_CONTACT
        while any(one.url and not one.answers for one in machines) and time.monotonic() < deadline:
            time.sleep(0.05)
        answer()
        sys.stdin.read()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3]))
