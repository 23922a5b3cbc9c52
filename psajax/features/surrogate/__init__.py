"""A model of the objective, which ranks most candidates in its place."""
