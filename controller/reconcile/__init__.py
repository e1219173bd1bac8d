"""Making the network what is desired.

`decide.reconcile` is a pure function from what is desired and observed to an `Allocation`: which instances
run where, and which routes each chain has. `apply.Applier` starts those instances, has the rules compiled and
proved (`build`), and installs them (`install`). The result is `Installed`. After a failure, `urgency` says
which chains go first. `loop.Loop` runs one pass after another, and is the only place that waits, retries or
backs off.
"""
