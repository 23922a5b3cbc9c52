import jax.numpy as jnp
import numpy as np
import pytest

from psajax.features.descents.ledger import Ledger, Origin, next_origin
from psajax.features.descents.marquardt import Marquardt
from psajax.features.descents.quasi_newton import QuasiNewton


def ledger(**counts):
    fields = dict.fromkeys(Ledger._fields, 0) | {"wins": [[0], [0]], "is_stale": False, "arrivals": 1} | counts
    return Ledger(**{name: jnp.atleast_1d(jnp.array(value)) for name, value in fields.items()})


@pytest.mark.parametrize(
    ("walker", "counts", "starts"),
    [
        (Marquardt(2), {"confirmations": 3}, 4),
        (Marquardt(6), {"confirmations": 3, "rivals": 2}, 25),
        (Marquardt(6), {"confirmations": 3, "rivals": 40}, 115),
        (Marquardt(6), {"confirmations": 1, "found_at": 10}, 80),
        (Marquardt(6), {"confirmations": 1, "found_at": 10, "rivals": 40}, 115),
        (QuasiNewton(100), {"confirmations": 3, "rivals": 40}, 54),
    ],
)
def test_more_rivals_call_for_more_starts(walker, counts, starts):
    assert np.argmax(ledger(ended=np.arange(200), **counts).has_settled(walker)) == starts


@pytest.mark.parametrize(
    ("walker", "counts", "share"),
    [
        (QuasiNewton(60), {}, 7 / 8),
        (QuasiNewton(60), {"others": 5, "rivals": 5}, 8 / 9),
        (QuasiNewton(60), {"arrivals": 2}, 0),
        (QuasiNewton(4), {}, 0),
        (Marquardt(60), {"others": 5, "rivals": 5}, 0),
    ],
)
def test_gradients_hop_in_many_dimensions_unless_descents_agree(walker, counts, share):
    origins = next_origin(walker, ledger(**counts), jnp.array([False]), (jnp.arange(720) + 0.5) / 720)
    assert np.mean(origins == int(Origin.HOP)) == pytest.approx(share)


@pytest.mark.parametrize(
    ("walker", "counts", "charge"),
    [
        (QuasiNewton(4), {}, 95),
        (QuasiNewton(4), {"charged": 10**6}, 10),
        (QuasiNewton(4), {"charged": 10**6, "beaten": 1}, 95),
        (Marquardt(4), {"charged": 10**6}, 95),
    ],
)
def test_gradients_keep_an_even_share_until_a_search_beats_them(walker, counts, charge):
    assert ledger(**counts).charge(walker, jnp.array([95])) == charge
