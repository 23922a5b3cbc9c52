"""Every form keeps the protocol's promises, against NumPy."""

import jax
import numpy as np
import pytest

from psajax.covariance import FORMS
from psajax.kernels.lanes import lanes_first, lanes_last

N, LANES = 4, 3


@pytest.mark.parametrize("name", ["cholesky", "symmetric", "diagonal"])
def test_a_form_is_a_factor_of_its_covariance(name, x64):
    form = FORMS[name]
    random, identity = np.random.default_rng(0), np.broadcast_to(np.eye(N)[..., None], (N, N, LANES))
    roots, steps, scale = (random.normal(size=shape) for shape in ((LANES, N, 9), (N, 5, LANES), (N, LANES)))
    seen = np.ones((N, N)) if form.takes_matrix else np.eye(N)
    cov, scale, sign = seen * (roots @ roots.mT), np.exp(scale), np.sign(scale)

    @jax.jit
    def everything(given):
        first = form.first(scale, given)
        updated, path = first.updated(first.identity() + 0.1 * first.outer(steps), steps[:, 0], 0.1)
        factors = [each.colour(identity) for each in (first, updated, first.scaled(scale), first.mirrored(sign))]
        others = first.whiten(first.colour(steps)), first.deviations(), updated.colour(path[:, None])
        return lanes_first((factors, others)), lanes_first(first).trace(), lanes_first(first).axes(later=False)

    given = lanes_last(cov if form.takes_matrix else np.diagonal(cov, 0, 1, 2))
    ((a, updated, scaled, mirrored), (round_trip, deviations, path)), trace, axes = everything(given)
    z, scale, sign = lanes_first((steps, scale[:, None], sign[:, None]))
    pairs = [
        (a @ a.mT, cov),
        (updated @ updated.mT, a @ (np.eye(N) + 0.1 * seen * (z @ z.mT)) @ a.mT),
        (path, a @ z[..., :1]),
        (scaled, scale * a),
        (mirrored, sign * a * sign.mT),
        (round_trip, z),
        (deviations**2, np.diagonal(cov, 0, 1, 2)),
        (trace, np.trace(cov, 0, 1, 2)),
        (np.sort(axes) ** 2, np.linalg.eigvalsh(cov)),
    ]
    for ours, expected in pairs:
        np.testing.assert_allclose(ours, expected, atol=1e-10)


def test_the_low_rank_form_is_a_factor_and_takes_in_the_path(x64):
    form, n, random = FORMS["low_rank"], 7, np.random.default_rng(0)
    scale, path, steps = (random.normal(size=shape) for shape in ((n, LANES), (n, LANES), (n, 5, LANES)))
    directions = lanes_last(np.linalg.qr(random.normal(size=(LANES, n, 3)))[0])
    first = form(np.exp(scale), directions, np.broadcast_to([[900.0], [30.0], [0.0]], (3, LANES)))
    identity, rate = np.broadcast_to(np.eye(n)[..., None], (n, n, LANES)), 1e-3

    @jax.jit
    def everything(first):
        updated, new_path = first.updated(first.identity() + rate * first.outer(path[:, None]), path, rate)
        factors = [each.colour(identity) for each in (first, updated, first.mirrored(np.sign(scale)))]
        others = first.whiten(first.colour(steps)), first.deviations(), updated.colour(new_path[:, None])
        return lanes_first((factors, others, updated, first.outer(steps))), lanes_first(first).cov()

    ((a, b, mirrored), (round_trip, deviations, new_path), updated, statistic), variances = everything(first)
    z, p, sign, v = lanes_first((steps, path[:, None], np.sign(scale)[:, None], directions))
    floor = (updated.scales**2 - np.exp(2 * scale.T))[:, None] * np.eye(n)
    pairs = [
        (round_trip, z),
        (mirrored, sign * a * sign.mT),
        (deviations**2, np.diagonal(a @ a.mT, 0, 1, 2)),
        (variances, deviations**2),
        (statistic, np.concatenate([(z * z).sum(axis=2, keepdims=True), z @ z.mT @ v], axis=2)),
        (new_path, a @ p),
        (updated.directions.mT @ updated.directions, np.broadcast_to(np.eye(3), (LANES, 3, 3))),
    ]
    for ours, expected in pairs:
        np.testing.assert_allclose(ours, expected, atol=1e-9)
    # The idle direction, which makes way for the path, had an excess of 1e-4.
    gained = 0.4 * rate * a @ p @ p.mT @ a.mT
    np.testing.assert_allclose(b @ b.mT, a @ a.mT + floor + gained, atol=2e-4 * np.exp(2 * scale).max())
