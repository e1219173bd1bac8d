"""The lab: a scenario's network built in Mininet, and served by the same agent as the user's own would be.

`fabric` builds the switches (`switch`), hosts (`nodes`) and links (`wires`), each in namespaces that end with
the process. `relay` carries OpenFlow to the controller. `prompt` is Mininet's prompt, with failures.

Each switch has its own ovs-vswitchd and ovsdb-server, in secure fail mode. The relay redials every 100 ms.

"""

from mininet_scenarios.lab.lab import Lab

__all__ = ["Lab"]
