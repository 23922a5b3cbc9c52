"""Constraints, by an augmented Lagrangian and one repaired candidate a generation."""
