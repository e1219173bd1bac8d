"""A model of the switches, and what is built on it: the proof of a plan's rules, and the trace of a packet.

| module      | its job                                                                          |
|-------------|----------------------------------------------------------------------------------|
| `lookup`    | finds the rules that match a packet                                              |
| `walk`      | follows one packet through tables, groups, links and instances                   |
| `entrances` | follows one packet through its first switch, from every host port at once        |
| `samples`   | chooses packets that stand for a chain's traffic, from the scenario              |
| `proof`     | checks what must hold of those packets, with nothing broken and under failures   |
| `explain`   | says what a rule is for, and what a label means                                  |
| `query`     | reads the hosts, the packet and the failure that a user wants traced             |
| `trace`     | tells one packet's way in words                                                  |

The proof reads the rules as a switch would. It knows nothing of how the compiler builds detours, so the two
are unlikely to share a mistake.
"""
