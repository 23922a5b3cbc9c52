"""This package holds the stages and weights that adapt the optimiser to a noisy objective."""
