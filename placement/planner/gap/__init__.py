"""How far a plan can be from the best one: `proof` compares it with the `bounds`."""
