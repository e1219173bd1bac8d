"""What exists, what is wanted and what was decided: the scenario, the plan, and the routes between them."""
