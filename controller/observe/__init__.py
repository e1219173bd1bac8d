"""Finding out what exists, and whether it works.

`Observer` hears from the switches and the agent, and publishes a `NetworkState`. Its parts each know one
thing: `switches` the connections, `links` the cables, `hosts` the addresses, `instances` what the agent
runs, and `liveness` what is down. `evidence` sends packets of its own, to find what port states do not show.
"""
