"""Starting networks, and making trials on them.

A `testbed` is a running controller and agent, and `live` adds what scripts and commands do with one. It is
a `deployment` with our lab, a pair that we start for the user's `own_mininet`, or an `attached` pair that the
user has started. `trials` breaks things on a testbed, a `campaign` is the trials of `run`, `watch` reports
what others break, and `chaos` makes a storm. `stock` runs the system's own Mininet in a `sandbox`.
"""
