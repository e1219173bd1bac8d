"""Talking to switches.

`Switch` keeps a cache of one switch's tables, and sends only what differs. It speaks through a `Connection`,
which is `RyuConnection` for a real switch. `codec` writes OpenFlow 1.3 messages, and `decode` reads them.
"""
