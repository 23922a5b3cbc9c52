"""Fits and gradients beside SciPy. A cost counts a value as 1, a gradient as 3 more and a Jacobian as n more."""
