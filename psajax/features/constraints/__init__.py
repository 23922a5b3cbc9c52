"""This package handles constraints, with an augmented Lagrangian and one repaired candidate a generation.

Each constraint is rewritten as an *excess*, which holds at or below 0 (spelling.py). A candidate's *outputs* are its
value followed by its m excesses. Candidates are ranked by a *merit*, the value plus a penalty that is fitted to recent
candidates (lagrangian.py, learning.py). One candidate is moved onto the active constraints (repair.py).
"""
