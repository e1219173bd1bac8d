"""The frozen values that the other parts pass to one another."""
