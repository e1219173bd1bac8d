"""The REST API, the metrics and the live page.

They run in a process of their own, so that no client can delay a failover. A request first passes `guard`,
which checks its host, origin, size and token. The routes are in `reads` and `changes`. Reads are answered
from `cache`, a copy of the controller's state that all clients share; `polling` keeps it fresh over the
controller's socket. The page is plain JavaScript in `static/`, and uses only this API.
"""
