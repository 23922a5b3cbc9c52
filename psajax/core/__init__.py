"""This package holds the equations of one generation, as docs/algorithm.md writes them.

The last axis of every array has one entry for each run, called a *lane*. `psajax.kernels` explains this layout.
"""
