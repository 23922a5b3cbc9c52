"""This package lets a caller write the rules for the step-size correction and for the population size."""
