"""The planner's view of a scenario: `graph`, `design` and `ledger`, and `convert` to and from a `Plan`."""
