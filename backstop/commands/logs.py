"""`backstop logs`."""

from __future__ import annotations

from backstop.harness.instances import InstanceName, instance_stats
from backstop.harness.lab_options import PortOption
from backstop.output import JsonFlag, print_json, say, tell
from vnf_agent.sockets import OPENFLOW_PORT, ask_agent, lab_socket


def logs(instance: InstanceName, port: PortOption = OPENFLOW_PORT, as_json: JsonFlag = False) -> None:
    """Show the last 4 KiB that an instance's program has printed, or the alerts of a built-in IDS.

    Example: backstop logs INSTANCE
    """
    found = instance_stats(ask_agent(lab_socket(port), "stats"), instance)
    alert = "{action} {signature}: {src} > {dst}, chain {chain}, {count} times"
    lines = [*found.get("output", "").splitlines(), *map(alert.format_map, found.get("alerts", ()))]
    if as_json:
        print_json({"instance": instance, "lines": lines})
    elif lines:
        say("\n".join(lines))
    else:
        tell(f"{instance} has logged nothing; `backstop stats` has its counters")
