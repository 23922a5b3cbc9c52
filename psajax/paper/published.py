"""This module holds the settings and results that Fernando and De Silva report in arXiv 2506.00825.

Each result is a mean of 20 runs in two dimensions.
"""

from typing import NamedTuple


class Published(NamedTuple):
    """The paper's CPU time, final error and evaluations per generation for one setting."""

    seconds: float
    error: float
    evaluations_per_generation: float

    @property
    def score(self) -> float:
        """Return S_f as the paper defines it. The paper's appendix adds the number of generations as well."""
        return self.seconds + self.error + self.evaluations_per_generation


BEST_KAPPA = 0.5
SIGNIFICANCE = 6  # L
SWEEP_GENERATIONS = 15
SWEEP_TOLERANCE = 1e-2  # a run of the κ study ends below this error
MU_W_SLOPE, MU_W_INTERCEPT = 0.2642, 0.5328  # Theorem 2's line through μw as a function of λ
DELTA = 1.5852  # that line's change over L = 6 more candidates
COMPARISON_GENERATIONS = {"rastrigin": 20, "schaffer": 10}

COMPARISON = {
    ("rastrigin", "original"): Published(116.5880, 34.0996, 6),
    ("rastrigin", "reformulated"): Published(33.1779, 12.8041, 327.49),
    ("schaffer", "original"): Published(57.9054, 9.3576, 6),
    ("schaffer", "reformulated"): Published(22.4839, 7.1450, 6),
}

# These results are by κ, under the scaled rule. The paper has no κ = 1 for Schaffer.
KAPPA_SWEEP = {
    "rastrigin": {
        0.0: Published(31.7680, 21.0815, 6.03),
        0.1: Published(23.2047, 57.6005, 116.92),
        0.2: Published(31.6248, 53.0309, 100.64),
        0.3: Published(32.9695, 45.2879, 87.30),
        0.4: Published(30.9252, 18.4903, 44.78),
        0.5: Published(32.1098, 8.5950, 18.16),
        0.6: Published(32.2534, 10.8242, 18.56),
        0.7: Published(31.6580, 20.5170, 10.65),
        0.8: Published(32.4289, 25.5464, 6.02),
        0.9: Published(32.3471, 37.8063, 6.00),
        1.0: Published(45.9866, 27.8375, 6.00),
    },
    "schaffer": {
        0.0: Published(32.6328, 7.6501, 6),
        0.1: Published(32.6520, 6.5712, 6),
        0.2: Published(34.2102, 6.9237, 6),
        0.3: Published(36.9380, 5.0441, 6),
        0.4: Published(33.3884, 5.5068, 6),
        0.5: Published(31.9806, 6.0328, 6),
        0.6: Published(33.9578, 7.1596, 6),
        0.7: Published(33.8586, 8.2574, 6),
        0.8: Published(39.3177, 8.3107, 6),
        0.9: Published(165.6111, 9.1197, 6),
    },
}
