"""Numbered probes through chains, and what their fate says about a failure.

A `session` has a `contact` with a `station` on each machine, which sends the probes (`frames`, `sender`) and
catches them (`capture`).
A `trace` is one stream's fate, and `figures` turns traces into outages. `trial` surrounds one
failure with probes, `outages` waits for failures that others make, and `live` feeds the page. `witness`
follows one packet, and `recording` takes every frame at one place. `service` offers all these on the agent's
socket.

Probes fit the chain's `match`, avoid what a higher chain claims, and use an opening in its firewalls. They
are UDP if possible, else a TCP SYN or an ICMP echo. Replies return through a NAT. A temporary filter keeps
probes from the hosts' own network stacks.
"""

from mininet_scenarios.probes.session import Probes
from mininet_scenarios.probes.trial import measure

__all__ = ["Probes", "measure"]
