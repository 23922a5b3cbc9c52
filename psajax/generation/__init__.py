"""A generation from end to end: draw, evaluate, rank, and apply the equations and the policy."""
