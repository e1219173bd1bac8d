"""The OpenFlow controller. `ryu-manager controller/app.py` starts it.

The scenario says what is *desired*. What exists is *observed*, and every claim rests on an observation:

    switches, agent, checks ─► observe ─► NetworkState ─┐
    scenario, API ───────────► Desired ─────────────────┴─► reconcile ─► Allocation ─► apply ─► Installed
                               NetworkState, Installed ─► failover, which owns the active routes
                               all of these ─► status

Each of these values is frozen and has one writer. `core.Controller` connects them and knows nothing of Ryu or
of real time, so tests run it on simulated switches. `runtime` gives it the real ones.
"""
