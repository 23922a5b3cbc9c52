"""This package implements the printed equations and the experiments of Fernando and De Silva, arXiv 2506.00825.

Only `PrintedPSACMAES` is public. The commands `psajax sweep` and `psajax reproduce` run the experiments.
"""

from psajax.paper.equations import PrintedPSACMAES

__all__ = ["PrintedPSACMAES"]
