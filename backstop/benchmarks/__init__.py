"""The benchmarks: one module for each `backstop bench NAME`, and one runner for them all.

A module has one function, `cases(effort)`, which yields a `Case` for each thing that it measures. The
`runner` picks the cases that `--only` asks for, starts the networks that they need, and names their rows.

To add a case, yield it from a module's `cases`. A new module also needs its name in `commands/bench.py`.

    def cases(effort):
        nsfnet = lab(scattered("nsfnet", effort.size(5, quick=1)))    # it starts only if a case is picked
        for kind in ("link", "server"):
            yield Case(f"nsfnet {kind}", _outage, kind, effort.count(10), on=nsfnet)

    def _outage(live, kind, trials):
        spec = failures_of(live, "c0")[kind]
        ours, bare = beside_bare(live, spec, "c0", trials)
        return ours.beside(bare, "bare group")

The function gets the running network, if the case is `on` one, and then the case's arguments. It returns a
`Row`, or yields several. Cases that follow each other on one network share it, so each must leave it as it
found it. Break things only through `live.trial` or `live.trials`, which repair them, and give those a
function of your own for a new kind of trial. Wait for conditions, and raise `InputError` when a step fails.

    runner          `Case`, `Effort`, and `in_turns` for sides that are compared
    row             `Row`, and rows of medians
    workloads       seeded scenarios, and `lab` to start one
    probing         the kinds of trial: probes through chosen chains, and TCP connections
    series          many trials of one failure, beside a bare group or another series
    static          the baselines' hand-written rules
    plain_app       a baseline Ryu app
    throughput      what one TCP connection carries
    processes       the CPU that processes use
    stock_network   the system's own Mininet, in place of a lab

docs/performance.md gives the figures and their methods.
"""
