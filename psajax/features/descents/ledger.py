"""What a run's descents have found and cost, and where the next begins."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from psajax.features.descents.walk import Walker
from psajax.kernels.lanes import where_or
from psajax.state.run import State

_FIRST_HOP = 0.5  # of the first widths
_CONFIRMATIONS, _STARTS_PER_RIVAL = 3, 5
MOST_COUNTED, _MOST_IN_A_FIT = 6, 20  # rivals; the second while the lowest value does not stand out among them
_UNCONFIRMED, _UNCONFIRMED_PER_START = 50, 3


class Origin(enum.IntEnum):
    FRESH = 0  # x0, or a new draw around it
    BEST = 1
    PAUSED = 2  # a long search's mean
    HOP = 3


class Ledger(NamedTuple):
    x: Array  # the lowest end of a descent
    f: Array
    margin: Array  # to the next lowest end, once there is one
    length: Array  # of the descent that found it
    arrivals: Array  # those that came to rest there independently
    confirmations: Array  # fresh ones that reached its value
    others: Array  # descents that ended elsewhere
    rivals: Array  # of those, the ones that are nearly as low, and the minima that were beaten
    ended: Array
    found_at: Array  # how many had, before the lowest
    steps: Array
    charged: Array  # the steps of those that found nothing better
    hop: Array  # its deviation, in first widths
    wins: Array  # [2]: lower minima from fresh starts, and from hops
    beaten: Array  # how often a search has got below a minimum at which a descent had rested
    is_stale: Array  # a search has found a lower point
    origin: Array  # of the latest descent

    @staticmethod
    def empty(state: State) -> "Ledger":
        zero = jnp.zeros_like(state.generation)
        hop, wins = jnp.full_like(state.best_f, _FIRST_HOP), jnp.stack([zero, zero])
        return Ledger(*[zero] * len(Ledger._fields))._replace(
            x=state.best_x, f=state.best_f, margin=jnp.full_like(hop, jnp.inf), hop=hop, wins=wins, is_stale=zero > 0
        )

    def has_share(self, walker: Walker, evaluations: Array) -> Array:
        earned = (evaluations - self.steps).astype(self.f.dtype) * (walker.share / walker.price)
        return self.charged.astype(self.f.dtype) < float(walker.credit) + earned

    def charge(self, walker: Walker, steps: Array) -> Array:
        """Searches that have never done better get no more than the descents."""
        is_even = (self.beaten == 0) & (self.charged >= walker.credit)
        return jnp.where(is_even, -(-steps // round(1 / walker.share)), steps)

    @property
    def lacks_confirmations(self) -> Array:
        """And wide starts keep ending elsewhere, so narrower ones should try."""
        return (self.others > 1) & (self.confirmations < _CONFIRMATIONS)

    @property
    def agrees(self) -> Array:
        """More descents came back than went elsewhere."""
        return self.arrivals - 1 > self.others

    def wants_variety(self, walker: Walker) -> Array:
        """Wide fresh starts tell the most, until they have differed or had their say."""
        return ((self.rivals > 1) & (not walker.has_residuals)) | (self.ended >= walker.fewest_starts + MOST_COUNTED)

    def has_tried_enough(self, walker: Walker) -> Array:
        """The more minima there are, the more starts it takes to believe the lowest."""
        counted = self.rivals.clip(max=_MOST_IN_A_FIT if walker.has_residuals else MOST_COUNTED)
        return self.ended >= walker.fewest_starts + _STARTS_PER_RIVAL * counted

    def has_settled(self, walker: Walker) -> Array:
        """It works on NumPy arrays too."""
        # A fit's basin may be too small to meet again, where another function may just be rugged.
        has_stood = (self.ended - _UNCONFIRMED) // _UNCONFIRMED_PER_START >= self.found_at
        return self.has_tried_enough(walker) & (
            (self.confirmations >= _CONFIRMATIONS) | (has_stood & walker.has_residuals)
        )


def next_origin(walker: Walker, ledger: Ledger, pauses: Array, lot: Array) -> Array:
    """One that was cut short in the lead goes on, every other turn."""
    is_unfinished = (ledger.arrivals == 0) & (ledger.origin != int(Origin.BEST))
    fresh, hops = (1 + ledger.wins).astype(lot.dtype)
    hops = where_or(ledger.wants_variety(walker), hops, 0) + where_or(~ledger.agrees, walker.more_hops * hops, 0)
    is_hop = lot * (fresh + hops) < hops
    origin = where_or(~is_hop, jnp.full_like(ledger.origin, int(Origin.FRESH)), int(Origin.HOP))
    origin = where_or(~pauses, origin, int(Origin.PAUSED))
    return where_or(~(ledger.is_stale | is_unfinished), origin, int(Origin.BEST))
