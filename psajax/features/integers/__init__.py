"""This package handles coordinates that take only whole numbers.

The search stays continuous, and its candidates are rounded (lattice.py). The stopping tests allow for that
(convergence.py), and a minimum is checked against its neighbours before it counts (neighbours.py, moves.py).
"""
