"""Several machines, each with its own Open vSwitch and agent.

    machine.py   one machine's agent, as the controller's machine reaches it through OpenSSH
    proxy.py     all the agents behind one socket, so that the controller and the commands see one agent
    peers.py     an agent's connections to the others, through the switches, for connection state

No agent opens a port on its machine, and none takes a request from another.
"""
