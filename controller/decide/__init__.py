"""Decisions. Every function here is pure: it does no I/O, reads no clock and keeps no state.

After a failure, `routes` picks the route that each chain turns to at once. A pass then goes through:

1. `locate` finds each chain's ends, and `allocate` makes the allocation, by way of `changes`.
2. `steps` lists what puts that in force, with the stages that `urgency` wants first.
3. `build` compiles and proves the chains' rules, and `plain` those for all other traffic.
4. `tables` says all that each switch should hold in the end.

`start` says what a controller begins with, and `timing` when it decides.
"""
