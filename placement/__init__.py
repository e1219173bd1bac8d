"""Scenarios, plans, their checker and availability, and the placement strategies.

A `Scenario` says what exists and what is wanted. A strategy turns it into a `Plan`: the instances to run,
and each chain's routes, with the primary first. Nothing here needs Ryu, Mininet or root.

    scenario_file ─► Scenario ─► strategies, planner ─► Plan ─► analysis

`solve` runs those last steps, with the strategy that `registry` names. `model` has the types, and `solvers`
what the strategies share. `analysis` checks every plan, and shares no logic with a strategy.
"""
