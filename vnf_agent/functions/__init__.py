"""What runs inside an instance's namespace, and the copying of connection state between instances.

Each kind of function is a `Kind`: a bump in the wire between two interfaces. A frame arrives with a path
label as its source MAC address, which says which stage of which chain it belongs to, and leaves with it.
`RunningFunction` starts a kind and keeps it up to date. `StateSync` copies the connections of stateful kinds.
"""

from vnf_agent.functions.running import Origin, RunningFunction, check_commands
from vnf_agent.functions.sync import StateSync

__all__ = ["Origin", "RunningFunction", "StateSync", "check_commands"]
