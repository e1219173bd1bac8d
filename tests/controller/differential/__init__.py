"""The differential test: a random network must deliver the same under Backstop as with learning switches.

`generate` makes a case from a seed, `machines` builds its hosts and cables, and `switches` has the two kinds
of switch. `traffic` sends the flows on ordinary sockets, `claims` says what the chains' functions are meant
to change, and `compare` runs one seed. None of them imports Backstop, which is run as a user runs it.

Each flow must arrive whole and once, from the same address unless a NAT changes it, and with the same TTL,
which is not read for TCP. Nothing may arrive that a chain claims and its firewall drops.

    python -m tests.controller.differential 0 200
"""
