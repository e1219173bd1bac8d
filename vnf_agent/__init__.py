"""The agent, which runs network functions beside Open vSwitch for the controller.

    agent.py       the `Agent`: its operations, as the controller and the commands call them
    site.py        what the probes need of it, or of several machines' agents together
    fabric.py      what it serves: bridges, the cables between them, and hosts
    stock/         that fabric, as found in the machine's own Open vSwitch (the lab builds another)
    instances.py   instances of functions, each a network namespace cabled to two ports of a bridge
    functions/     what runs inside an instance, and the copying of connection state
    liveness.py    how links and instances are watched; heartbeat/ finds their silent failures
    faults.py      failures on request; drops.py makes interfaces lose frames
    machines/      several machines: reaching their agents, and the agents' ways to each other
    journal.py     what the agent has changed, so that it or its successor can put it back
    prerequisites.py  what the agent and the lab need from the machine, and how each thing is tried

It knows switches by datapath id. The controller tells it what they and their links are called (names.py).
It reads no scenario, and imports neither Mininet nor Ryu.
"""
