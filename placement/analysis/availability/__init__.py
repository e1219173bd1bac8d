"""The probability that a chain, as deployed, delivers: exact, or a lower bound labelled as one.

`odds` says how likely each element is to be down. `delivery` finds the chance that none of a chain's routes
is intact, and `contention` bounds it for a chain with shared standbys. `deployed` applies these to a plan,
and `nines` formats the result. docs/availability.md describes the model.

This file imports none of them, because `backstop status` needs only `nines` and must start quickly.
"""
