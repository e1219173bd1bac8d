"""The machine's own Open vSwitch as a fabric: whatever `mn`, or the user's script, has built in it.

`database` reads the bridges, `fabric` finds their cables and hosts and sets BFD, and `bridge` adds ports and
fails on request. `fail_mode` keeps a bridge from becoming a learning switch. Every change is first written
down, so that it can be put back.
"""

from vnf_agent.stock.fabric import StockFabric

__all__ = ["StockFabric"]
