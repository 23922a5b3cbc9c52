"""The paper (Fernando and De Silva, arXiv 2506.00825): its equations as printed, and its experiments.

Only `PrintedPSACMAES` is public; the experiments are run by `psajax sweep` and `psajax reproduce`.
"""

from psajax.paper.equations import PrintedPSACMAES

__all__ = ["PrintedPSACMAES"]
