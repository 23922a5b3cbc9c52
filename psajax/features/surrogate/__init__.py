"""This package saves evaluations with a model of the objective, after Hansen's lq-CMA-ES (2019).

Only the most promising candidates of a generation are evaluated, and the model ranks the rest (screening.py). The worse
the model ranks, the more candidates are evaluated (trust.py).
"""
