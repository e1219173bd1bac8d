"""The OpenFlow controller. `ryu-manager controller/app.py` starts it.

The scenario says what is *desired*. What exists is *observed*, and every claim rests on an observation:

    switches, agent, checks ─► observe ─► NetworkState ─┐
    scenario, API ───────────► Desired ─────────────────┴─► decide ─► steps ─► dataplane ─► switches, agent
                                          NetworkState, Installed ─► status

The values are in `model`. Only `loop` calls the other parts, and only it waits. It knows nothing of Ryu or of
real time, so tests run it on simulated switches. `runtime` gives it the real ones.
"""
