"""The whole controller on simulated switches, hosts and agent, with a virtual clock. It needs no root.

- `clock`: virtual time, and threads that run until they wait.
- `fabric`: switches with real rules and groups, their cables, and hosts. `packets` reads and writes frames.
- `functions`: what an instance does with a packet.
- `channel`: the OpenFlow connection, which delays, reorders and loses messages.
- `services`: the agent, the worker and the store.
- `world`: all of these around one controller, with the faults and the requests that a test can make.
- `oracle`: what must hold at every step, and at the end.
- `recompute`: the check that no cached result is stale.
- `histories`: seeded random sequences of faults and requests. `python -m tests.controller.simulation 7 -v`
  replays one seed's series, and prints what happened.

A packet crosses the network in no time, and all NATs share one table. So queues, and the copying of
connections, are left to the tests on the real lab.
"""
