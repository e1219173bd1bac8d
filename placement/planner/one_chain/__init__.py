"""Planning one chain on the capacity that is left.

`search` finds a route, and `protect` adds routes around the `cuts` that remain. `choose` tries several
settings. `layouts` picks the replicas first, `hitless` finds two disjoint routes, and `copies` finds a route
for each lane. `refusal` explains why a chain does not fit. `flows` and `disjoint` find the disjoint paths
that any protected chain needs.
"""
