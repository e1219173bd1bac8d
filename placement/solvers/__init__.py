"""What the strategies share: time budgets, options, admission and the integer programming solver."""
