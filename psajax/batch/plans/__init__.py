"""This package holds the *plans*, which decide how a batch is cut up for a kind of device.

A plan changes what a generation costs, and changes its results only by rounding.
"""
