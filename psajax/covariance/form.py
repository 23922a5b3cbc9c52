"""This module defines the interface that every form of the covariance implements.

A form holds a factor `A`, with `C = A Aᵀ`, and never forms `C` during a search. A generation yields the whitened update
`M = A⁻¹ C' A⁻ᵀ`, which is close to the identity however ill-conditioned `C` is. The new factor follows from `A` and
`M`.
"""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

from jax import Array


class Rates(NamedTuple):
    """Rates holds the learning rates and the damping of CMA-ES, as arrays with one entry for each population size."""

    c_sigma: Any
    d_sigma: Any
    c_c: Any
    c_1: Any
    c_mu: Any


class Covariance(Protocol):
    """A class that implements this protocol is a form of the covariance, and an instance is one block's covariances.

    Each form is a NamedTuple, whose fields name its arrays in a saved file.

    A *statistic* is an array, with lanes last, of those entries of a whitened matrix that the form adapts: for example
    the whole matrix, or its diagonal. `M` is a sum of statistics.
    """

    takes_matrix: ClassVar[bool]  # whether the initial covariance is a matrix `[n, n]`, and not a diagonal `[n]`
    takes_steps: ClassVar[bool]  # whether `updated` also accepts `M` as a `LowRank`
    # Whether the form is meant for many dimensions. If so, the plans avoid arrays of λmax candidates, CSA is fast, and
    # `updated` accepts an `M` that is not positive definite.
    is_large_scale: ClassVar[bool]

    @staticmethod
    def numbers(n: int) -> int:
        """Return how many numbers one run's covariance stores in n dimensions. A statistic has as many."""

    @staticmethod
    def free_entries(n: int) -> int:
        """Return K of population size adaptation: `E‖z zᵀ − I‖²` over the entries that `followed` returns."""

    @staticmethod
    def rates(n: int, mu_w: Any, usual: Rates) -> Rates:
        """Return this form's learning rates, given the usual ones for a full matrix."""

    @classmethod
    def first(cls, mean: Array, cov: Array | None = None) -> Self:
        """Return the initial covariance for each lane of `mean`: `cov`, or else the identity."""

    def colour(self, z: Array) -> Array:
        """Turn a tile of whitened steps into steps with this covariance, `A z`."""

    def whiten(self, y: Array) -> Array:
        """Turn a tile of steps into whitened steps, `A⁻¹ y`."""

    def identity(self) -> Array:
        """Return the identity matrix as a statistic. It has a single lane if it is the same in all lanes."""

    def outer(self, vectors: Array, weights: Array | None = None) -> Array:
        """Return the statistic `Σ weight v vᵀ`, summed over the rows of a tile."""

    def followed(self, statistic: Array) -> Array:
        """Return the entries of a statistic that enter the parameter path pθ."""

    def updated(self, change: Any, path: Array, c_1: Array) -> tuple[Self, Array]:
        """Return the covariance `A change Aᵀ`, and the whitened `path` expressed in the new factor's coordinates.

        `change` is `M`, and already includes the term `c_1 path pathᵀ`.
        """

    def scaled(self, scale: Array) -> Self:
        """Return the covariance with each coordinate's deviation multiplied by its entry of `scale`."""

    def mirrored(self, sign: Array) -> Self:
        """Return the covariance reflected in the coordinates whose `sign` is −1: `S A S` with `S = diag(sign)`."""

    def deviations(self) -> Array:
        """Return each coordinate's standard deviation, `√C_ii`."""

    def conditional_deviations(self) -> Array:
        """Return each coordinate's deviation given other coordinates. Some are tiny if `C` is nearly singular."""

    # The methods below are for reports. Their arrays have any axes of runs in front, and no axis of lanes.

    def cov(self) -> Array:
        """Return `C`, or its diagonal if the form holds no full matrix."""

    def trace(self) -> Array:
        """Return the trace of `C`."""

    def axes(self, later: bool) -> Array:
        """Return the lengths `[..., n]` of the principal axes. With `later`, a factor to decompose may be returned."""
