"""What a form of the covariance must offer.

It holds a factor `A`, with `C = A Aᵀ`, and never forms `C`. A generation yields the whitened update `M = A⁻¹ C' A⁻ᵀ`,
which is close to the identity however ill-conditioned `C` is, and the new factor follows from `A` and `M`.
"""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

from jax import Array


class Rates(NamedTuple):
    """For each population size."""

    c_sigma: Any
    d_sigma: Any
    c_c: Any
    c_1: Any
    c_mu: Any


class Covariance(Protocol):
    """The class is the form. An instance is its state: a NamedTuple, whose fields name its arrays in a saved file.

    A *statistic* is an array, with lanes last, of those entries of a whitened matrix that the form adapts. `M` is a
    sum of statistics.
    """

    takes_matrix: ClassVar[bool]  # a first covariance is `[n, n]`, and otherwise `[n]`
    takes_steps: ClassVar[bool]  # `updated` also takes `M` as a `LowRank`
    # No array of λmax candidates is made, its CSA is fast, and `updated` takes an `M` that is not positive definite.
    is_large_scale: ClassVar[bool]

    @staticmethod
    def numbers(n: int) -> int:
        """In one run's state, and in a statistic."""

    @staticmethod
    def free_entries(n: int) -> int:
        """`E‖z zᵀ − I‖²` over the entries that are `followed`."""

    @staticmethod
    def rates(n: int, mu_w: Any, usual: Rates) -> Rates:
        """Its own, given those of a whole matrix."""

    @classmethod
    def first(cls, mean: Array, cov: Array | None = None) -> Self:
        """For each lane of `mean`. Without `cov` it is the identity."""

    def colour(self, z: Array) -> Array:
        """`A z` for a tile."""

    def whiten(self, y: Array) -> Array:
        """`A⁻¹ y` for a tile."""

    def identity(self) -> Array:
        """As a statistic, with one lane if all have the same."""

    def outer(self, vectors: Array, weights: Array | None = None) -> Array:
        """The statistic `Σ weight v vᵀ` over the rows of a tile."""

    def followed(self, statistic: Array) -> Array:
        """Those of its entries that pθ follows."""

    def updated(self, change: Any, path: Array, c_1: Array) -> tuple[Self, Array]:
        """`A change Aᵀ`, and the whitened `path` in its coordinates. `c_1 path pathᵀ` is part of the change."""

    def scaled(self, scale: Array) -> Self:
        """With each coordinate stretched by its `scale`."""

    def mirrored(self, sign: Array) -> Self:
        """`S A S`, for the diagonal matrix `S` of signs."""

    def deviations(self) -> Array:
        """`√C_ii`."""

    def conditional_deviations(self) -> Array:
        """What is left of each coordinate's deviation once others are known; tiny where `C` is singular."""

    # For reports: these have any axes of runs in front, and no lanes.

    def cov(self) -> Array: ...

    def trace(self) -> Array: ...

    def axes(self, later: bool) -> Array:
        """The lengths `[..., n]` of the principal axes. If they are wanted only `later`, it may give a factor."""
