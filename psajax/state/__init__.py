"""This package defines the types of a run's state, its settings and its diagnostics."""
