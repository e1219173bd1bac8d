"""Talking to switches.

`Switch` sends requests, and knows whether its switch answers. It speaks through a `Connection`,
which is `RyuConnection` for a real switch. `codec` writes OpenFlow 1.3 messages, and `decode` reads them.
"""
