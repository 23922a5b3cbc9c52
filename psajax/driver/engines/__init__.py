"""Advancing runs, on devices or on the host."""
