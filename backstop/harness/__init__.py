"""Starting networks, and making trials on them.

A `testbed` is a running controller and agent: a `deployment` that we start, or an `attached` pair that the
user has started. `trials` breaks things on a testbed, `watch` reports what others break, and `chaos` makes a
storm. `stock` runs the system's own Mininet in a `sandbox`, for tests and benchmarks.
"""
