"""What runs inside an instance's namespace, and the copying of connection state between instances."""

from vnf_agent.functions.running import RunningFunction, check_commands
from vnf_agent.functions.sync import StateSync

__all__ = ["RunningFunction", "StateSync", "check_commands"]
