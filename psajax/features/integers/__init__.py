"""Whole-numbered coordinates."""
