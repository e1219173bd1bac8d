"""Networks: the model, and the ways to get one.

A `Network` (in `network`) has nodes and links. A node is a switch, which may have a server. A link is full
duplex, and is named after its ends: `a,b`, then `a,b#2` for a parallel one.

`sources` turns a file or a name into a `Draft`, which holds only what the source states. Files go to
`readers` or `mininet_scripts`, and names to `catalogue`. `Draft.network` then fills in the defaults.

The other packages also use the helpers for users' input that live here: `text` decodes files,
`descriptors` recognises other orchestrators' files, `quantities` reads numbers with units, `hints` suggests
spellings, and `errors` has the exception for bad input.
"""

from topologies.sources import from_networkx, load_topology

__all__ = ["from_networkx", "load_topology"]
