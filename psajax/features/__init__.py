"""This package holds the optional parts of the optimiser, such as bounds, restarts, constraints and noise.

Each plugs into a generation through a base class such as `Stage` or `Space`, so the shared code never names it.
`recipe` assembles the features into a structure, and `start` builds their first state.
"""
