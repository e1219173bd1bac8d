"""What the strategies share.

- `budget`: the time limit, Ctrl-C and progress.
- `options`: reading a strategy's own options.
- `scope`: what one chain needs, and which servers it can use.
- `obstacles`: proofs that a chain has no place, which need no solver.
- `admission`: which chains to take when not all fit, and why the others are refused.
- `highs` runs the solver, and `milp` hands it models written with PuLP.
"""
