"""The machinery of the `auto` strategy and of `replan`. docs/planner.md explains the method.

A *design* is one chain's routes with their instances. A *unit* is an instance, or a pool of small copies. An
*arc* is one direction of a link. The *ledger* holds the designs placed so far, and the capacity left.

- The model: `graph`, `design`, `ledger`, `shared_bandwidth`, and `convert` to and from a `Plan`.
- One chain: `search` finds a route, and `protect` adds routes around the `cuts` that remain. `choose` tries
  several settings (`style`). `layouts` picks the replicas first, `hitless` finds two disjoint routes, and
  `refusal` explains a failure.
- All chains: `run` has the steps. `improve` makes local moves. `joint` generates `columns` by `pricing` for
  the `master` problem, and packs them by `negotiation`.
- How good a plan is: `proof`, from `bounds`, `flows` and `disjoint`.
- Changing a plan that is running: `incremental`.
"""
