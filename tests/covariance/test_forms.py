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
