"""The machine's own Open vSwitch as a fabric: whatever `mn`, or the user's script, has built in it.

`database` reads the bridges, `fabric` finds their cables and hosts and sets BFD, and `bridge` adds ports and
fails on request. Every change is first written in the journal, so that it can be put back.
"""

from vnf_agent.stock.fabric import StockFabric

__all__ = ["StockFabric"]
