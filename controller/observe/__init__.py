"""Finding out what exists, and whether it works.

`Observer` hears from the switches and the agent, and gives a `NetworkState` when asked. It calls nobody, and
never waits: the loop takes its news, and runs its tasks. Its parts each know one thing: `switches` the
connections, `links` the cables, `hosts` the addresses, `instances` what the agent runs, `liveness` which
ports work, and `faults` what is down. `evidence` sends packets, to find what port states do not show.
"""
