"""This package holds the parts of a generation: sampling, selection, adaptation and conclusion.

`batch/step.py` calls them in that order.
"""
