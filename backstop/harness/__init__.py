"""Starting networks, and making trials on them.

A `testbed` is a running controller and agent. `live` adds what scripts, commands and benchmarks do with one,
and has the trial loop. There are three kinds. A `deployment` starts both, with our lab. `own_mininet` starts
both for the network of a user's script. `attached` joins those that the user has started.

`trials` chooses failures and measures one. A `campaign` is all the trials of `run`, `watch` measures what
others break, and `chaos` makes a storm of faults. `summary` and `results` sum up and print the trials.
`stock` runs the system's own Mininet in a `sandbox`.
"""
