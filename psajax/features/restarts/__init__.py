"""This package restarts searches inside the compiled step, so that each run of a batch follows its own schedule.

A `Scheme` (schemes.py) lists kinds of search (kind.py, searches.py, probes.py). After each generation the stage
(stage.py) measures the search's progress (progress.py), compares the search with the earlier ones (agreement.py) and,
if it has ended or should pause, replaces it (succession.py).

A search's *width* is its largest standard deviation in any coordinate, relative to that coordinate's initial one. Its
*level* is a smoothed, cautious estimate of the objective around its mean. *Long* searches are those that adapt their
population or have run for very many generations, and all others are *local*.
"""
