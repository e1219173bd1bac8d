"""One module for each `backstop bench NAME`.

Each has `rows(effort)`, which yields a `Row` for each case: our figure beside a baseline. `row` has those
two types. docs/performance.md gives the figures and their methods.
"""
