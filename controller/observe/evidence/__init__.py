"""Evidence that packets get through, in the manner of RFC 8924. A port that is up does not prove it.

- `checks` sends a frame along each route of each chain, from end to end, to test its rules.
- `loss` sends probes across single links and instances, to find the one that loses packets.
  `burst` is its test of one element, and `lookalikes` are probes that look like a chain's traffic.
- `counters` compares the counters of real traffic at the two ends of each link.
- `audit` says which switches' tables to read next, to find what somebody else has changed.

`Monitor` runs them all. Checks and probes go from the controller back to the controller, never to a host.
"""
