"""Finding silent failures in milliseconds, by a method that a busy or paused machine cannot fool.

A process of its own sends small frames across each link and through each instance. It counts its own rounds
and reads no clock, so a process that was held up has missed nothing. It gives its verdicts to Open vSwitch
with `bfd/set-forwarding`. It ends with the agent, and a shell script then withdraws the verdicts.

    orders.py     what the agent asks it to watch, and the process as the agent holds it
    frames.py     a heartbeat, and the filters that pick heartbeats out
    paths.py      one direction of a link or an instance, and whether it has failed
    programs.py   the state of the processes in an instance
    switches.py   the connections to Open vSwitch
    detector.py   the process's loop, and its verdicts
"""
