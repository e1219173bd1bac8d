"""The lab, traffic and measurement, and the example scenarios.

`lab/` builds a scenario's network in Mininet, and serves it with the agent. `probes/` and `connections` send
traffic through chains and judge what arrives. They need only an agent, so they work on the user's own Mininet
too. `flows` chooses packets that a chain claims. `scenarios/` holds the examples.
"""
